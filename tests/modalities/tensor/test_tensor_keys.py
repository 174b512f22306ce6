import nibabel
import numpy as np
import pytest
from scipy import ndimage
from support import angles, assert_same, fibres, run_job, save_zarr, texture
from support.tensor import with_vessel

import fbdist

AXIS = (1, 0.4, 0.2)
TWO_SCALES = [{"sigma": "1.5 vox", "rho": "3 vox"}, {"sigma": "1 vox", "rho": "2.5 vox"}]


@pytest.mark.parametrize(
    "more", [{"rho": "3 vox"}, {"scales": TWO_SCALES, "stride": 2, "maps": ["eigenvalues"]}]
)
def test_a_region_is_ignored_at_any_block_size(tmp_path, more):
    volume, distance = with_vessel(fibres((32, 48, 48), AXIS), 4)
    vessel = save_zarr(tmp_path / "vessel.zarr", (distance < 0.5).astype("u1"))
    orientation = {"ignore": {"path": str(vessel), "voxel_size": "1 um"}} | more
    result, stride = run_job(tmp_path, volume, orientation=orientation), more.get("stride", 1)
    near = distance[12:20:stride, ::stride, ::stride] < 6
    found = result.directions[12 // stride : 20 // stride][near]
    assert found.any(-1).all() and angles(found, AXIS).max() < 5
    assert_same(
        result, run_job(tmp_path, volume, name="cut", orientation=orientation, execution={"block": 13})
    )


def test_planarity_removes_a_sheet_and_keeps_the_fibres(tmp_path):
    z, y, x = np.indices((34, 34, 80))
    sheets = 128 + 40 * np.cos(0.3 * z + 0.6 * y) + 0.1 * texture(z.shape)
    volume = np.where(x < 40, fibres(z.shape, (1, 0, 0)), sheets).astype("f4")
    maps = ["linearity", "normal", "eigenvalues", "eigenvectors"]
    whole = run_job(tmp_path, volume, orientation={"rho": "3 vox", "maps": maps}, exports=["nifti"])
    middle = np.s_[15:19, 15:19, 60:]
    assert angles(whole.image("normal")[middle], (0, 0.6, 0.3)).mean() < 0.5
    assert whole.maps["linearity"][middle].max() < 0.01
    assert nibabel.load(tmp_path / "out/exports/eigenvectors.nii.gz").shape == (80, 34, 34, 9)
    for name, limit in {"max_planarity": 0.95, "min_linearity": 0.05}.items():
        kept = run_job(tmp_path, volume, name=name, orientation={"rho": "3 vox"}, mask={name: limit}).maps[
            "mask"
        ]
        assert kept[12:22, 12:22, :28].all() and not kept[middle].any()


def test_with_its_psf_a_blurred_scan_favours_no_axis(tmp_path):
    blur, shape = (3, 1, 1), (96, 72, 72)
    psf = {"psf": {axis: f"{2.3548 * sigma} um" for axis, sigma in zip("zyx", blur, strict=True)}}
    white = np.random.default_rng(0).normal(size=shape)
    bundle = ndimage.gaussian_filter(fibres(shape, (1, 0, 1), wavelength=14) + 130 * white, blur)
    found = {}
    for name, given in {"plain": {}, "even": psf}.items():
        noise, fibre = (
            run_job(tmp_path, scan, name=f"{name}{n}", input=given, pyramids=False).directions[
                20:-20, 16:-16, 16:-16
            ]
            for n, scan in enumerate([ndimage.gaussian_filter(white, blur), bundle])
        )
        mean = np.linalg.eigh(np.einsum("zyxi,zyxj->ij", fibre, fibre))[1][:, -1]
        found[name] = (
            np.mean(angles(noise, (0, 0, 1)) < 20),
            np.mean(noise[..., 2] ** 2),
            angles(mean, (1, 0, 1)),
        )
    print(found)
    assert found["plain"][0] > 0.9 and found["plain"][2] > 5
    assert (
        found["even"][0] < 0.12
        and found["even"][1] == pytest.approx(1 / 3, abs=0.07)
        and found["even"][2] < 2
    )


@pytest.mark.parametrize(
    ("depth", "sections", "message"),
    [
        (1, {"mask": {"max_planarity": 0.5}}, "mask.max_planarity: planarity needs a volume"),
        (8, {"input": {"psf": {"y": "1 um", "x": "1 um"}}}, "input.psf: has no z"),
        (8, {"input": {"psf": "7 mm"}}, "input.psf: .* over the limit"),
        (1, {"input": {"psf": "1 um"}, "orientation": {"method": "nissl"}}, "input.psf: .*structure tensor"),
        (8, {"orientation": {"ignore": {"name": "vessels"}}}, "orientation.ignore.name: there is no region"),
        (8, {"orientation": {"ignore": {"bocks": 1}}}, "orientation.ignore.bocks: no such key"),
        (8, {"orientation": {"ignore": {"min_intensity": 300}}}, "orientation.ignore: is empty"),
    ],
)
def test_keys_that_cannot_apply_are_refused(tmp_path, depth, sections, message):
    with pytest.raises(fbdist.InputError, match=message):
        run_job(tmp_path, texture((depth, 16, 16)), **sections)
