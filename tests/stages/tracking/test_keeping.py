"""A target count, a direction, and limits on seeds."""

import numpy as np
import pytest
from support import angles, assert_same, cli, run_job
from support.analysis import along, places, read_streamlines_um, run_field, write_points

import fbdist

x, y, z = places((8, 40, 40))
#: Straight fibres that spread from the middle of each plane.
STAR = np.stack([x, y, 0 * z], -1) * (np.hypot(x, y) > 6)[..., None]


def chords(streamlines):
    return np.array([s[-1] - s[0] for s in streamlines])


def test_a_target_is_met_exactly_evenly_and_at_any_cut(tmp_path):
    tracking = {"target": 9000, "direction": "x", "max_length": "2 vox"}
    result = run_field(tmp_path, STAR, tracking=tracking)
    middles = np.array([s[len(s) // 2] for s in result.streamlines])
    assert len(np.unique(middles, axis=0)) == len(result.streamlines) == 9000
    assert np.abs(np.histogram(middles[:, 2], 4, (-0.5, 7.5))[0] - 2250).max() < 100
    assert 18_000 < result.summary["stages"]["tracking"]["counts"]["seeds"] < 22_000
    assert_same(result, run_field(tmp_path, STAR, name="cut", tracking=tracking, execution={"block": 16}))


def test_a_target_that_is_out_of_reach_stops_at_its_limit_and_says_so(tmp_path):
    direction = {"axis": "x", "within": 5}
    tracking = {"target": 1000, "seeds": {"count": 3000}, "direction": direction, "max_length": "2 vox"}
    result = run_field(tmp_path, STAR, tracking=tracking)
    assert 50 < len(result.streamlines) < 250
    (warning,) = [text for text in result.summary["warnings"] if "tracking.target" in text]
    assert "from 3,000 seeds" in warning and "tracking.direction removed" in warning


def test_the_job_the_command_and_python_select_the_same_directions(tmp_path):
    tracking, way = {"seeds": {"count": 400}}, {"axis": [1, 1, 0], "within": 30, "beyond": 10}
    every = run_field(tmp_path, STAR, tracking=tracking).streamlines
    apart = angles(chords(every), (1, 1, 0))
    wanted = np.flatnonzero((apart > 10) & (apart <= 30))
    assert len(wanted) > 50 and np.array_equal(every.in_direction((1, 1, 0), 30, 10).indices, wanted)
    assert np.array_equal(
        every.in_direction("y").indices, np.flatnonzero(np.abs(chords(every)).argmax(1) == 1)
    )
    kept = run_field(tmp_path, STAR, name="kept", tracking=tracking | {"direction": way}).streamlines
    assert np.array_equal(chords(kept), chords(every)[wanted])
    options = "--direction", "1,1,0", "--within", 30, "--beyond", 10
    assert cli("export", tmp_path / "out", tmp_path / "some.tck", *options).status == 0
    assert np.allclose(chords(read_streamlines_um(tmp_path / "some.tck")), chords(kept), atol=1e-3)
    for axis in ("w", "0,0,0", "1,2"):
        assert (
            "is not an axis" in cli("export", tmp_path / "out", tmp_path / "no.tck", "--direction", axis).err
        )


@pytest.mark.parametrize(
    ("tracking", "words"),
    [
        ({"seeds": {"count": 10**11}}, r"seeds\.count.*for each of the scan's 512 voxels"),
        ({"target": 10, "seeds": {"spacing": "2 vox"}}, r"target.*random seeds"),
        ({"target": 10, "seeds": {"count": 5}}, r"target.*over seeds\.count"),
        ({"memory": "8 vox"}, r"memory.*fact has none"),
        ({"max_gap": "1 m"}, r"max_gap.*Check its unit"),
        ({"direction": [1, 0, 1]}, r"direction.*needs an angle"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, tracking, words):
    with pytest.raises(fbdist.InputError, match=words):
        run_job(tmp_path, np.zeros((8, 8, 8)), tracking=tracking)


def test_more_listed_seeds_than_the_budget_holds_are_refused(tmp_path):
    (tmp_path / "seeds.csv").write_text("1,2,3\n" * 8_000_000)
    job = {"tracking": {"seeds": {"points": "seeds.csv"}}, "execution": {"memory_per_worker": "1 GiB"}}
    with pytest.raises(fbdist.InputError, match=r"seeds\.csv: its points need.*memory_per_worker"):
        run_job(tmp_path, np.zeros((8, 8, 8)), **job)


@pytest.mark.parametrize(("step", "warns"), [("0.5 vox", True), ("2 vox", False)])
def test_a_step_far_under_the_cell_gets_a_warning(tmp_path, step, warns):
    tracking = {"algorithm": "fod_deterministic", "step": step}
    tracking["seeds"] = {"points": write_points(tmp_path, (4, 4, 4))}
    result = run_field(tmp_path, along((1, 0, 0), (8, 8, 16)), fod={"cell": "8 vox"}, tracking=tracking)
    assert any("Write step: 2 um" in text for text in result.summary["warnings"]) == warns
