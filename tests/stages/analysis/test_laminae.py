import numpy as np
import pytest
from support import angles, fibres, run_job, texture
from support.analysis import along, places, read_table, run_field, unit


def vector(row, name):
    return [float(row[f"{name}_{axis}"]) for axis in "xyz"]


def sheets(shape, normal, thicknesses, degrees, voxel=(1, 1, 1)):
    """Which voxels lie in the first population, and both populations' axes."""
    first = unit(np.cross(normal, (0.1, 0.2, 1)))
    second = first * np.cos(np.radians(degrees)) + np.cross(unit(normal), first) * np.sin(np.radians(degrees))
    return (
        np.stack(places(shape, voxel), -1) @ unit(normal) % sum(thicknesses) < thicknesses[0],
        first,
        second,
    )


def test_laminae_in_a_scan_come_out_within_a_tenth_and_three_degrees(tmp_path):
    shape, normal = (64, 110, 80), (0.4, 1, -0.3)
    inside, first, second = sheets(shape, normal, (24, 14), 35)
    scan = np.where(inside, fibres(shape, first, wavelength=5), fibres(shape, second, wavelength=5, seed=1))
    scan += np.random.default_rng(0).normal(0, 5, shape)
    job = {"orientation": {"sigma": "0.7 vox", "rho": "2 vox"}, "analysis": {"laminae": True}}
    run_job(tmp_path, scan, voxel_size="2 um", pyramids=False, **job)
    rows = read_table(tmp_path / "out/tables/laminae.csv")
    for row, axis, thickness_um in zip(rows, (first, second), (48, 28), strict=True):
        assert angles(vector(row, "normal"), normal) < 3 and angles(vector(row, "axis"), axis) < 3
        assert float(row["inclination_deg"]) == pytest.approx(35, abs=3)
        assert float(row["thickness_um"]) == pytest.approx(thickness_um, rel=0.1)


def test_thin_noisy_laminae_are_measured_on_long_voxels(tmp_path):
    shape, normal, voxel = (30, 60, 60), (1, 0.5, 0.8), (2, 1, 1)
    inside, first, second = sheets(shape, normal, (9, 6), 60, voxel)
    field = np.where(inside[..., None], first, second) + np.random.default_rng(0).normal(0, 0.2, (*shape, 3))
    run_field(tmp_path, field, voxel_size={"z": "2 um", "y": "1 um", "x": "1 um"}, analysis={"laminae": True})
    rows = read_table(tmp_path / "out/tables/laminae.csv")
    assert [float(row["thickness_um"]) for row in rows] == pytest.approx([9, 6], rel=0.1)
    assert angles(vector(rows[0], "normal"), normal) < 3


@pytest.mark.parametrize("kind", ["parallel", "patches", "bend"])
def test_no_laminae_are_claimed_where_there_are_none(tmp_path, kind):
    shape = 40, 40, 40
    field = along((1, 0, 0), shape)
    field[..., 1] = {"parallel": 0, "patches": texture(shape, 0, 3) / 128 - 1, "bend": places(shape)[0] / 30}[
        kind
    ]
    result = run_field(tmp_path, field, analysis={"laminae": True})
    assert "shows no laminae" in result.summary["stages"]["laminae"]["findings"][0]
    assert not any(row["thickness_um"] for row in read_table(tmp_path / "out/tables/laminae.csv"))
