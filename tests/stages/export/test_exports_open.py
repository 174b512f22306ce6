"""Other people's tools read the exports, and find them all in one world frame."""

import nibabel
import numpy as np
import pytest
import zarr
from dipy.core.sphere import HemiSphere
from dipy.io.streamline import load_tractogram
from dipy.reconst.shm import sh_to_sf
from ome_zarr_models.v05.image import Image
from scipy.spatial.transform import Rotation
from support import angles, fibres, run_job, tool

AXIS = np.array([3, 2, 1]) / np.sqrt(14)
ROTATIONS = {
    "plain": np.eye(3),
    "mirrored": np.diag([-1.0, 1, 1]),
    "oblique": Rotation.from_rotvec([0.3, -0.9, 0.5]).as_matrix() @ np.diag([1.0, -1, 1]),
}


class Case:
    def __init__(self, folder, rotation):
        shape, sides = (32, 48, 56), np.array([1.0, 1.0, 1.5])
        offsets = (np.moveaxis(np.indices(shape), 0, -1)[..., ::-1] - (36, 20, 16)) * sides
        self.bundle = np.linalg.norm(np.cross(offsets, AXIS), axis=-1) < 9
        self.affine = nibabel.affines.from_matvec(rotation * sides / 100, (1.5, -2, 0.7))
        self.axis, self.folder, self.exports = rotation @ AXIS, folder, folder / "out/exports"
        for name, values in (("scan", fibres(shape, AXIS, sides[::-1])), ("mask", self.bundle.astype("u1"))):
            image = nibabel.Nifti1Image(values.T, self.affine)
            image.header.set_xyzt_units("mm")
            image.to_filename(folder / f"{name}.nii.gz")
        self.result = run_job(
            folder,
            "scan.nii.gz",
            voxel_size=None,
            orientation={"rho": "2 vox"},
            mask={"path": "mask.nii.gz"},
            fod={"cell": "60 um"},
            tracking={"seeds": {"count": 300}, "min_length": "100 um"},
            exports=["nifti", "tck", "trk", "trx"],
            execution={"block": 24},
        )


@pytest.fixture(scope="module", params=ROTATIONS)
def case(request, tmp_path_factory):
    return Case(tmp_path_factory.mktemp("exports"), ROTATIONS[request.param])


def test_fa_overlays_the_input(case):
    image = nibabel.load(case.exports / "fa.nii.gz")
    assert np.allclose(image.affine, case.affine, atol=1e-6) and image.header.get_xyzt_units()[0] == "mm"
    assert np.array_equal(image.get_fdata(dtype=np.float32).T, case.result.maps["fa"][...])


def test_cells_lie_on_their_voxels(case):
    image = nibabel.load(case.exports / "fod.nii.gz")
    assert image.shape == (10, 8, 8, 45)
    assert np.allclose(
        image.affine[:3, 3], nibabel.affines.apply_affine(case.affine, (2.5, 2.5, 1.5)), atol=1e-6
    )


def test_sh2peaks_and_dipy_find_the_bundles_direction(case):
    tool("sh2peaks", "-quiet", "-num", 1, case.exports / "fod.nii.gz", case.folder / "peaks.nii")
    peaks = np.nan_to_num(nibabel.load(case.folder / "peaks.nii").get_fdata()).reshape(-1, 3)
    strong = peaks[np.linalg.norm(peaks, axis=1) > 3]
    print(f"sh2peaks: {np.median(angles(strong, case.axis)):.3f}° (median)")
    assert len(strong) > 10 and np.median(angles(strong, case.axis)) < 0.5

    coefficients = nibabel.load(case.exports / "fod.nii.gz").get_fdata().sum((0, 1, 2))
    sphere = HemiSphere(xyz=Rotation.random(20000, rng=0).apply([0, 0, 1]))
    amplitudes = sh_to_sf(coefficients, sphere, sh_order_max=8, basis_type="tournier07", legacy=False)
    assert angles(sphere.vertices[amplitudes.argmax()], case.axis) < 2


def test_tckmap_puts_the_streamlines_on_the_bundle(case):
    target = case.folder / "map.nii"
    tool(
        "tckmap", "-quiet", case.exports / "streamlines.tck", "-template", case.folder / "scan.nii.gz", target
    )
    visits = nibabel.load(target)
    assert np.allclose(visits.affine, case.affine, atol=1e-5)
    visits = visits.get_fdata().T
    print(f"tckmap: {visits[case.bundle].sum() / visits.sum():.2%} on the bundle")
    assert visits[case.bundle].sum() > 0.99 * visits.sum() > 0


@pytest.mark.parametrize("format", ["tck", "trk", "trx"])
def test_dipy_loads_the_same_points_from_every_format(case, format):
    reference = str(case.folder / "scan.nii.gz") if format == "tck" else "same"
    loaded = load_tractogram(str(case.exports / f"streamlines.{format}"), reference)
    assert np.allclose(loaded.affine, case.affine, atol=1e-6)
    assert len(loaded.streamlines) == len(case.result.streamlines) > 200
    rotation = case.affine[:3, :3] / np.linalg.norm(case.affine[:3, :3], axis=0)
    for theirs, ours in zip(loaded.streamlines, case.result.streamlines, strict=True):
        assert np.allclose(theirs, ours @ rotation.T / 1000, atol=1e-5)


def test_the_store_opens_without_fbdist(case):
    for name in ("directions", "fa", "fod"):
        Image.from_zarr(zarr.open_group(case.folder / f"out/{name}.ome.zarr", mode="r"))
    stored = zarr.open_array(case.folder / "out/fa.ome.zarr/0", mode="r")[:]
    assert np.allclose(stored / 10000, case.result.maps["fa"][...])
    group = zarr.open_group(case.folder / "out/streamlines.zarr", mode="r")
    counts, about = group["counts"][0], group.attrs["fbdist"]
    points = group["points"][0, : counts[counts > 0][0]] * about["quantum_um"] + about["origin_xyz_um"]
    assert np.array_equal(points, case.result.streamlines[0])
