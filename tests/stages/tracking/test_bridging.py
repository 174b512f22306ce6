"""Gaps, crossings and loops, on fields that are known exactly."""

import numpy as np
import pytest
from scipy import ndimage
from support import angles, assert_same, fibres, write_job
from support.analysis import along, helices, places, run_field, write_points
from support.run import quick_run

from fbdist.stages.tracking import stage

ALGORITHMS = ["fact", "runge_kutta", "memory", "fod_deterministic", "fod_probabilistic"]


def track(folder, field, algorithm, seeds, name="out", block=None, **keys):
    seeds = seeds if isinstance(seeds, dict) else {"points": write_points(folder, seeds)}
    tracking = {"algorithm": algorithm, "seeds": seeds, "step": "1 vox"} | keys
    fod = {"cell": "2 vox"} if "fod" in algorithm else None
    return run_field(folder, field, name=name, fod=fod, tracking=tracking, execution={"block": block})


def counts(result):
    return result.summary["stages"]["tracking"]["counts"]


@pytest.mark.parametrize("depth", [1, 24])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_short_gap_is_bridged_and_a_long_one_is_not(tmp_path, algorithm, depth):
    field = along((1, 0, 0), (depth, 24, 80))
    field[:, :, 20:28] = field[:, :, 44:62] = 0
    seeds = [(10, 12, depth // 2)] * 20
    result = track(tmp_path, field, algorithm, seeds, max_gap="10 vox", cutoff=1, block=24)
    ends = np.array([s[:, 0].max() for s in result.streamlines])
    assert ends.max() < 44.5 and np.mean(ends > 42) >= (0.9 if "probabilistic" in algorithm else 1)
    assert counts(result)["bridges"] >= np.sum(ends > 42)
    for streamline in result.streamlines:
        assert np.linalg.norm(np.diff(streamline, axis=0), axis=1) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("algorithm", ["fact", "runge_kutta"])
def test_only_its_own_fibre_counts_as_resumed(tmp_path, algorithm):
    field = along((1, 0, 0), (8, 30, 60))
    field[:, :, 20:26], field[:, :, 26:] = 0, (1, 1, 0)
    (streamline,) = track(tmp_path, field, algorithm, [(5, 8, 4)], max_gap="10 vox", max_angle=80).streamlines
    assert streamline[:, 0].max() == pytest.approx(19)


def test_the_cone_finds_an_axon_that_resumes_to_one_side(tmp_path):
    field = np.zeros((9, 20, 60, 3))
    field[3:6, 7:10, :20, 0] = field[3:6, 11:14, 32:, 0] = 1
    (streamline,) = track(tmp_path, field, "fact", [(5, 8, 4)], max_gap="16 vox").streamlines
    assert streamline[:, 0].max() > 58


@pytest.mark.parametrize("stride", [1, "auto"])
def test_streamlines_cross_a_missing_section(tmp_path, stride):
    scan = fibres((72, 40, 56), (0.3, 0, 1)).astype(np.float32)
    scan[34:38] = np.nan
    seeds = np.random.default_rng(0).uniform((8, 8, 4), (20, 32, 8), (40, 3))
    tracking = {"seeds": {"points": write_points(tmp_path, seeds)}, "max_gap": "40 vox"}
    orientation = {"sigma": "1 vox", "rho": "3 vox", "stride": stride}
    result = quick_run(write_job(tmp_path, scan, orientation=orientation, tracking=tracking, pyramids=False))
    chords = np.array([s[-1] - s[0] for s in result.streamlines])
    assert len(chords) == 40 and (np.abs(chords[:, 2]) > 68).all() and angles(chords, (0.3, 0, 1)).max() < 3


def test_a_stop_region_holds_within_a_gap(tmp_path):
    field = along((1, 0, 0), (8, 8, 60))
    field[:, :, 20:30] = 0
    stop = {"box": {"x": ["24 vox", "26 vox"]}}
    (streamline,) = track(tmp_path, field, "fact", [(5, 4, 4)], max_gap="12 vox", stop=stop).streamlines
    assert streamline[:, 0].max() == pytest.approx(24)


def blurred_crossing(shape, degrees):
    """As a tensor sees two bands whose axons mingle: between the two where they meet."""
    x, y, _ = places(shape)
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    first, second = (1 / (1 + np.exp((np.abs(side) - 16) / 2)) for side in (y, c * y - s * x))
    angle = np.angle(first + second * np.exp(2j * np.radians(degrees))) / 2
    return np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1) * (first + second > 0.3)[..., None]


@pytest.mark.parametrize("depth", [1, 6])
@pytest.mark.parametrize("degrees", [50, 60, 80])
def test_memory_holds_its_course_where_runge_kutta_changes_bundle(tmp_path, degrees, depth):
    field, seeds = blurred_crossing((depth, 140, 160), degrees), [(4, y, depth // 2) for y in range(59, 81)]
    through = {
        algorithm: np.mean(
            [np.ptp(s[:, 0]) > 155 for s in track(tmp_path, field, algorithm, seeds).streamlines]
        )
        for algorithm in ("runge_kutta", "memory")
    }
    assert through["memory"] == 1 and through["runge_kutta"] < 0.5


def test_memory_draws_no_straight_lines_through_a_section_of_noise(tmp_path):
    x, y = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 1, 300, 300)), (0, 0, 4, 4))
    angle = np.arctan2(y, x) / 2
    field = np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1)
    result = track(tmp_path, field, "memory", {"count": 300})
    assert counts(result)["bridges"] < 15


def test_memory_follows_a_true_bend(tmp_path):
    seeds = [(25.5, 15.5, 1)]
    (streamline,) = track(tmp_path, helices((64, 32, 32), 0.2), "memory", seeds, step="0.5 vox").streamlines
    assert np.ptp(streamline[:, 2]) > 61
    assert np.hypot(*(streamline[:, :2] - 15.5).T) == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("depth", [1, 4])
@pytest.mark.parametrize("algorithm", ALGORITHMS[:4])
def test_a_loop_ends_after_one_lap(tmp_path, algorithm, depth):
    x, y, z = places((depth, 48, 48))
    result = track(
        tmp_path, np.stack([-y, x, 0 * z], -1), algorithm, [(38.5, 23.5, 0)], step="0.25 vox", block=20
    )
    assert len(result.streamlines[0]) / 4 == pytest.approx(2 * np.pi * 15, rel=0.04)
    assert (
        counts(result)["loops"] == 1
        and "closed a loop" in result.summary["stages"]["tracking"]["findings"][0]
    )


def test_a_hairpin_is_no_loop(tmp_path):
    x, y, z = places((1, 8, 60))
    field = np.where((x < 20)[..., None], np.stack([-y, 0 * x, z], -1), np.stack([-y, x - 20, z], -1))
    result = track(tmp_path, field, "runge_kutta", [(5, 3.1, 0)], step="0.1 vox", max_angle=90)
    assert counts(result)["loops"] == 0 and len(result.streamlines[0]) > 980


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_cut_never_shows(tmp_path, algorithm, monkeypatch):
    random = np.random.default_rng(0)
    field = blurred_crossing((12, 70, 80), 60)
    field *= (random.random((3, 14, 16)) > 0.2).repeat(4, 0).repeat(5, 1).repeat(5, 2)[..., None]
    given = {"seeds": {"count": 60}, "max_gap": "8 vox", "cutoff": 1}
    whole = track(tmp_path, field, algorithm, **given)
    monkeypatch.setattr(stage, "_TASK_POINTS", 101)
    cut = track(tmp_path, field, algorithm, name="cut", block=26, **given)
    assert_same(whole, cut)
    assert counts(whole) == counts(cut) and counts(cut)["bridges"] > 20
