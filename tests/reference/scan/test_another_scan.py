import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import cli, fibres, save_zarr, texture, write_job
from support.atlas import rows_of
from support.run import quick_run

import fbdist

SCALES = {"orientation": {"sigma": "2 um", "rho": "4 um"}, "pyramids": False}


def part_of(volume, shape, side, turn, middle):
    """The voxels of a scan whose middle lies at (z, y, x) in a volume of 1 µm voxels."""
    index = (np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2) * side @ turn.T + middle
    return ndimage.map_coordinates(volume, np.moveaxis(index, -1, 0), order=3, mode="nearest")


def fit_of(out):
    (row,) = rows_of(out / "tables/reference_registration.csv")
    return [float(row[f"centre_{axis}_um"]) for axis in "zyx"], float(row["turn_deg"]), row["fit"]


def test_a_zoom_is_found_in_its_overview_and_its_directions_are_turned_back(tmp_path):
    shape, middle = (64, 72, 80), [24.3, 45.6, 30.2]
    overview = fibres(shape, (1, 0.4, 0.3)) + 0.5 * texture(shape, smoothing=2.5)
    quick_run(write_job(tmp_path, overview, name="overview", **SCALES))
    turn = Rotation.from_rotvec([37, 3, -2], degrees=True)
    zoom = 900 - 2 * part_of(overview, (48, 48, 48), 0.6, turn.as_matrix(), middle)
    reference = {"path": "overview-scan.zarr", "voxel_size": "1 um", "result": "overview"}
    quick_run(write_job(tmp_path, zoom, "0.6 um", reference=reference, **SCALES))
    centre, angle, fit = fit_of(tmp_path / "out")
    assert np.abs(np.subtract(centre, middle)).max() < 0.2 and fit == "good"
    assert angle == pytest.approx(np.degrees(turn.magnitude()), abs=0.5)
    assert float(rows_of(tmp_path / "out/tables/angular_difference.csv")[0]["median_deg"]) < 5


def test_a_repeated_section_registers_and_an_unrelated_one_is_called_poor(tmp_path):
    first = texture((1, 200, 240), smoothing=3)
    tifffile.imwrite(tmp_path / "first.tif", first[0])
    repeat = part_of(
        first, (1, 160, 160), 1, Rotation.from_rotvec([-110, 0, 0], True).as_matrix(), [0, 80, 150]
    )
    reference = {"path": "first.tif", "voxel_size": "1 um", "registration": "deformable"}
    quick_run(write_job(tmp_path, repeat, reference=reference, **SCALES))
    centre, angle, fit = fit_of(tmp_path / "out")
    assert np.abs(np.subtract(centre, [0, 80, 150])).max() < 0.5 and abs(angle - 110) < 0.5 and fit == "good"
    quick_run(write_job(tmp_path, texture((1, 160, 160), 1, 3), name="other", reference=reference, **SCALES))
    assert "reference is poor" in " ".join(fbdist.open_result(tmp_path / "other").summary["warnings"])


def test_two_results_differ_by_the_angle_between_their_fibres_at_any_cut(tmp_path):
    shape, inner = (24, 40, 40), {"box": {axis: ["8 vox", "16 vox"] for axis in "zyx"}}
    turned = (np.cos(np.radians(170)), np.sin(np.radians(170)), 0)
    quick_run(
        write_job(tmp_path, fibres(shape, turned), name="a", mask={"box": {"x": ["0 um", "30 um"]}}, **SCALES)
    )
    scan = save_zarr(tmp_path / "b.zarr", fibres(shape, (np.cos(np.radians(15)), np.sin(np.radians(15)), 0)))
    sections = {"reference": {"result": "a"}, "regions": {"inner": inner}, "execution": {"block": 17}}
    quick_run(write_job(tmp_path, scan, name="b", **sections, **SCALES))
    whole, part = rows_of(tmp_path / "b/tables/angular_difference.csv")
    assert (int(whole["voxels"]), int(part["voxels"])) == (24 * 40 * 30, 8**3)
    assert float(part["median_deg"]) == pytest.approx(25, abs=1)
    a, b = (fbdist.open_result(tmp_path / name) for name in "ab")
    cosines = np.abs((a.directions[...] * b.directions[...]).sum(-1))[..., :30]
    assert np.abs(b.maps["angular_difference"][...][..., :30] - np.degrees(np.arccos(cosines))).max() < 0.05
    assert cli("difference", tmp_path / "b", tmp_path / "a", tmp_path / "d").status == 0
    assert rows_of(tmp_path / "d/tables/angular_difference.csv") == [whole]
    assert "already exists" in cli("difference", tmp_path / "b", tmp_path / "a", tmp_path / "d").err
