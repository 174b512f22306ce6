import nibabel
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import cli, run_job, save_zarr, texture, write_job

import fbdist
from fbdist.geometry.box import Box
from fbdist.job.load import load_job
from fbdist.pipeline import begin
from fbdist.stages.ingest.planner import plan_volume
from fbdist.stages.regions.planner import plan_region

FAST = {"orientation": {"sigma": "1 vox", "rho": "1 vox"}, "pyramids": False}
VOLUME = texture((20, 28, 36))
Z, Y, X = np.indices(VOLUME.shape)
ATLAS = (Z // 8 + X // 12).astype(np.uint16) * 100


def wrong(folder, mask, expected, volume=VOLUME, **sections):
    """How many voxels the mask keeps or drops wrongly. A voxel without a direction is not its doing."""
    result = run_job(folder, volume, mask=mask, execution={"block": 16}, **FAST | sections)
    found, counts = result.maps["mask"][...] > 0, result.summary["stages"]["orientation"]["counts"]
    return (found & ~expected).sum() + abs(
        (expected & ~found).sum() - counts["removed by having no direction"]
    )


def test_shapes_combine_by_union_and_difference(tmp_path):
    ball = {"sphere": {"centre": {"z": "20 um", "y": "14 vox", "x": "30 um"}, "radius": "14 um"}}
    slab = {"box": {"x": ["40 um", "61 um"], "y": ["2 vox", "20 vox"]}}
    mask = {"union": [{"name": "my ball/1"}, slab], "minus": {"box": {"z": ["0 vox", "8 vox"]}}}
    in_ball = (Z - 10) ** 2 + (Y - 14) ** 2 + (X - 15) ** 2 <= 49
    expected = (in_ball | ((X >= 20) & (X <= 30) & (Y >= 2) & (Y < 20))) & (Z >= 8)
    assert not wrong(tmp_path, mask, expected, voxel_size="2 um", regions={"my ball/1": ball})


@pytest.mark.parametrize("form", ["same", "reduced", "finer", "turned"])
def test_labels_of_an_atlas_at_any_resolution(form, tmp_path):
    mask = {"path": "atlas.tif", "label": [100, 300]}
    if form == "turned":  # Stored as (x, z reversed, y), in voxels of 4 µm.
        affine = np.array([[0, 0, 4, 1.5], [4, 0, 0, 1.5], [0, -4, 0, 17.5], [0, 0, 0, 1000]]) / 1000
        nibabel.Nifti1Image(ATLAS[::-4, ::4, ::4].transpose(1, 0, 2), affine).to_filename(
            tmp_path / "atlas.nii"
        )
        mask["path"] = "atlas.nii"
    elif form == "finer":
        tifffile.imwrite(tmp_path / "atlas.tif", ATLAS.repeat(2, 0).repeat(2, 1).repeat(2, 2))
        mask["voxel_size"] = "0.5 um"
    else:
        tifffile.imwrite(tmp_path / "atlas.tif", ATLAS if form == "same" else ATLAS[::4, ::4, ::4])
    assert not wrong(tmp_path, mask, np.isin(ATLAS, [100, 300]))


def test_a_mask_of_the_whole_scan_follows_a_crop(tmp_path):
    tifffile.imwrite(tmp_path / "mask.tif", ATLAS)
    assert not wrong(tmp_path, "mask.tif", ATLAS[:, :, 7:30] > 0, input={"crop": {"x": ["7 vox", "30 vox"]}})


def test_a_region_is_the_same_on_a_grid_of_cells(tmp_path):
    save_zarr(tmp_path / "atlas.zarr", ATLAS)
    draft = begin(load_job(write_job(tmp_path, VOLUME, regions={"a": {"path": "atlas.zarr", "label": 200}})))
    cells = plan_volume(draft).grid.coarsened((4, 4, 4))
    found = plan_region(draft, draft.job.regions["a"], "regions.a").on(cells, Box((1, 0, 2), cells.shape))
    assert np.array_equal(found, (ATLAS[::4, ::4, ::4] == 200)[1:, :, 2:])


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_percentiles_and_otsu_are_of_the_whole_volume(dtype, tmp_path):
    volume = (VOLUME / 3 + 120 * (X > 22)).astype(dtype) * (1 if dtype == np.uint8 else np.float32(1e-9))
    assert not wrong(tmp_path, {"min_intensity": "otsu"}, X > 22, volume)
    low, high = np.percentile(volume, [30, 90], method="inverted_cdf")
    mask = {"min_intensity": "30%", "max_intensity": "90 %"}
    assert wrong(tmp_path, mask, (volume >= low) & (volume <= high), volume) <= (
        0 if dtype == np.uint8 else 4
    )


def test_closing_and_opening_match_scipy_across_blocks(tmp_path):
    z, y, x = np.ogrid[-1:2, -2:3, -2:3]
    ball, expected = (2 * z) ** 2 + y**2 + x**2 <= 4, VOLUME >= 135
    expected = ndimage.binary_erosion(ndimage.binary_dilation(expected, ball), ball, border_value=1)
    expected = ndimage.binary_dilation(ndimage.binary_erosion(expected, ball, border_value=1), ball)
    mask, voxel = (
        {"min_intensity": 135, "close": "2 um", "open": "2 vox"},
        {"z": "2 um", "y": "1 um", "x": "1 um"},
    )
    assert 0.1 < expected.mean() < 0.9 and not wrong(tmp_path, mask, expected, voxel_size=voxel)


@pytest.mark.parametrize("gain", [1, 1e-25])
def test_blocks_that_a_mask_file_empties_are_never_read(tmp_path, gain):
    volume = texture((16, 16, 160)) * np.float32(gain)
    whole = run_job(tmp_path, volume, name="whole", **FAST)
    tifffile.imwrite(tmp_path / "mask.tif", (np.indices(volume.shape)[2] < 12).astype(np.uint8))
    job = write_job(tmp_path, volume, mask={"path": "mask.tif"}, execution={"block": 16}, **FAST)
    for chunk in range(1, 5):
        (tmp_path / f"out-scan.zarr/c/0/0/{chunk}").write_bytes(b"reading this would fail")
    masked = fbdist.run(job, workers=0)
    assert masked.summary["warnings"] == [] and (tmp_path / "out/figures/report/scan.png").exists()
    assert masked.maps["mask"][..., :12].mean() > 0.99
    assert np.array_equal(masked.directions[:, :, :12], whole.directions[:, :, :12])


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"mask": {"path": "odd.tif"}}, "add voxel_size"),
        ({"mask": {"name": "calosum"}, "regions": {"callosum": "odd.tif"}}, 'Did you mean "callosum"'),
        ({"mask": {"name": "a"}, "regions": {"a": {"minus": {"name": "a"}}}}, "Break the circle"),
        ({"mask": {"box": {"x": ["1 mm", "2 mm"]}}}, "mask.box: holds no voxel"),
        ({"mask": {"label": 3}}, "mask.label: describes a file"),
        ({"mask": {"min_intensity": "120%"}}, "not a threshold"),
    ],
)
def test_a_region_that_cannot_be_meant_is_refused(sections, message, tmp_path):
    tifffile.imwrite(tmp_path / "odd.tif", ATLAS[:, 1:])
    status, _, err = cli("plan", write_job(tmp_path, VOLUME, **sections))
    assert status == 2 and message in " ".join(err.split())
