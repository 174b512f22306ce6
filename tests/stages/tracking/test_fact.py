import numpy as np
import pytest
from scipy.spatial import cKDTree
from support import angles, cli, fibres, run_job, save_zarr, write_job

import fbdist

SHARP = {"sigma": "1 vox", "rho": "2 vox"}


def tube(shape, curve_xyz, radius=2.0):
    centres = np.indices(shape).reshape(3, -1).T[:, ::-1]
    distance, _ = cKDTree(curve_xyz).query(centres, distance_upper_bound=5 * radius)
    return (200 * np.exp(-0.5 * (distance / radius) ** 2)).reshape(shape).astype(np.float32)


def seed_file(folder, points):
    np.savetxt(folder / "seeds.csv", np.atleast_2d(points), delimiter=",", header="x,y,z", comments="")
    return {"points": "seeds.csv"}


def length(streamline):
    return np.linalg.norm(np.diff(streamline, axis=0), axis=1).sum()


def test_a_helix_is_followed_across_blocks(tmp_path):
    turn = np.linspace(-1.5, 6 * np.pi + 1.5, 9000)
    curve = np.stack([32 + 20 * np.cos(turn), 32 + 20 * np.sin(turn), turn * 120 / (6 * np.pi)], 1)
    result = run_job(
        tmp_path,
        tube((120, 64, 64), curve),
        orientation=SHARP,
        mask={"min_intensity": 20},
        tracking={"seeds": seed_file(tmp_path, curve[4500])},
        execution={"block": 16},
    )
    (streamline,) = result.streamlines
    faces = np.abs(np.diff(np.floor((streamline + 0.5) / 16), axis=0)).sum()
    drift = cKDTree(curve).query(streamline)[0].max()
    print(f"helix: {faces:.0f} block faces, {drift:.2f} voxel from the curve at most")
    assert faces >= 20 and np.ptp(streamline[:, 2]) > 115
    assert drift < 1
    assert np.allclose(np.linalg.norm(np.diff(streamline, axis=0), axis=1), 0.5, rtol=1e-4)


@pytest.mark.parametrize("axis", [(1, 2, 2), (3, -1, 1), (0, 1, 1)])
def test_unequal_voxel_sides_do_not_bend_directions(tmp_path, axis):
    result = run_job(
        tmp_path,
        fibres((30, 64, 64), axis, voxel=(3, 1, 1), wavelength=12),
        voxel_size={"z": "3 um", "y": "1 um", "x": "1 um"},
        tracking={"seeds": seed_file(tmp_path, (32, 32, 45)), "max_length": "20 um"},
    )
    error = angles(result.directions[10:20, 22:42, 22:42], axis).max()
    print(f"1 × 1 × 3 um: {error:.3f}° at most")
    assert error < 1
    assert angles(result.streamlines[0][-1] - result.streamlines[0][0], axis) < 1


@pytest.mark.parametrize("max_length", ["150 um", None])
def test_a_closed_loop_ends_after_one_lap(tmp_path, max_length):
    turn = np.linspace(0, 2 * np.pi, 2000)
    ring = np.stack([24 + 15 * np.cos(turn), 24 + 15 * np.sin(turn), 10 + 0 * turn], 1)
    tracking = {"seeds": seed_file(tmp_path, ring[0]), "max_length": max_length}
    result = run_job(
        tmp_path, tube((21, 48, 48), ring), orientation=SHARP, tracking=tracking, execution={"block": 24}
    )
    assert length(result.streamlines[0]) == pytest.approx(2 * np.pi * 15, abs=1.5)
    assert result.summary["stages"]["tracking"]["counts"]["loops"] == 1


ALONG_X = fibres((20, 24, 40), (1, 0, 0))


def test_points_keep_their_order_and_those_outside_are_counted(tmp_path):
    points = [(5, 20, 3), (500, 0, 0), (30, 2, 15), (12.25, 7.5, 9)]
    result = run_job(tmp_path, ALONG_X, tracking={"seeds": seed_file(tmp_path, points)})
    for streamline, point in zip(result.streamlines, [points[0], *points[2:]], strict=True):
        assert np.abs(streamline - point).sum(1).min() < 1e-6
        assert np.abs(streamline[:, 1:] - point[1:]).max() < 1e-3
        assert -0.5 <= streamline[:, 0].min() <= 0.01 and 38.99 <= streamline[:, 0].max() <= 39.5
    assert "outside the scan" in result.summary["stages"]["tracking"]["findings"][0]


@pytest.mark.parametrize(
    ("seeds", "count"),
    [({"spacing": "4 vox"}, 1 * 2 * 3), ({"spacing": "0.5 vox"}, 8 * 384), ({"count": 77}, 77), ({}, 384)],
)
def test_seeds_lie_in_their_mask(tmp_path, seeds, count):
    region = np.zeros(ALONG_X.shape, np.uint8)
    region[4:8, 8:16, 12:24] = 1
    save_zarr(tmp_path / "region.zarr", region)
    result = run_job(
        tmp_path, ALONG_X, tracking={"seeds": seeds | {"mask": "region.zarr"}, "max_length": "2 um"}
    )
    middles = np.array([streamline[2] for streamline in result.streamlines])
    assert len(np.unique(middles, axis=0)) == count
    assert region[tuple(np.floor(middles + 0.5).astype(int)[:, ::-1].T)].all()


def test_counted_seeds_are_even_over_the_fibre_and_follow_the_random_seed(tmp_path):
    def middles(random_seed):
        tracking = {"seeds": {"count": 4000}, "max_length": "1 um", "random_seed": random_seed}
        result = run_job(tmp_path, fibres((8, 8, 300), (0, 0, 1)), tracking=tracking)
        return np.array([streamline[1] for streamline in result.streamlines])

    first = middles(0)
    assert np.abs(np.histogram(first[:, 0], 5, (-0.5, 299.5))[0] - 800).max() < 60
    assert not np.allclose(first, middles(1))


def test_streamlines_stay_in_the_mask(tmp_path):
    region = np.zeros(ALONG_X.shape, np.uint8)
    region[:, :, 10:25] = 255
    save_zarr(tmp_path / "mask.zarr", region)
    result = run_job(tmp_path, ALONG_X, mask={"path": "mask.zarr"}, tracking={}, execution={"block": 8})
    assert np.array_equal(result.directions[...].any(-1), region > 0)
    x = np.concatenate(list(result.streamlines))[:, 0]
    assert 9.5 <= x.min() <= 10.01 and 23.99 <= x.max() <= 24.5


@pytest.mark.parametrize(("max_angle", "turns"), [(20, False), (90, True)])
def test_a_sharp_bend_stops_a_streamline_unless_allowed(tmp_path, max_angle, turns):
    scan = np.concatenate([fibres((16, 60, 24), (1, 0, 0)), fibres((16, 60, 24), (1, 1.2, 0))], 2)
    tracking = {"seeds": seed_file(tmp_path, (5, 10, 8)), "max_angle": max_angle, "step": "8 vox"}
    (streamline,) = run_job(tmp_path, scan, orientation=SHARP, tracking=tracking).streamlines
    assert (streamline[:, 0].max() > 40) == turns


def test_a_mask_that_leaves_nothing_says_what_removed_how_much(tmp_path):
    mask = {"min_intensity": 128, "min_fa": 0.999}
    status, _, err = cli(
        "run", write_job(tmp_path, ALONG_X, mask=mask, tracking={}, exports="tck"), "--workers", 0
    )
    dark = int((ALONG_X < 128).sum())
    assert status == 0
    assert (
        f"mask.min_intensity removed {dark:,}" in err
        and f"mask.min_fa removed {ALONG_X.size - dark:,}" in err
    )
    assert "no seed" in err and len(fbdist.open_result(tmp_path / "out").streamlines) == 0


def test_tracking_that_keeps_nothing_says_why(tmp_path):
    tracking = {"seeds": {"count": 50}, "min_length": "1 mm"}
    status, _, err = cli("run", write_job(tmp_path, ALONG_X, tracking=tracking), "--workers", 0)
    assert status == 0 and "No streamline was kept" in err and "tracking.min_length removed 50" in err
