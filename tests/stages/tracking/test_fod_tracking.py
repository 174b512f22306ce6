import nibabel
import numpy as np
import pytest
from scipy.spatial import KDTree
from support import angles, assert_same, fibres, run_job, tool
from support.analysis import along, crossing, helices, read_streamlines_um, run_field, write_points

import fbdist

SHAPE = 24, 72, 96
#: In the band along x, left of the crossing.
SEEDS = np.random.default_rng(1).uniform((6, 29, 6), (12, 42, 17), (60, 3))


def track(folder, field, algorithm, cell="4 vox", name="out", options=(), **tracking):
    tracking = {"algorithm": algorithm, "step": "1 vox"} | tracking
    return run_field(folder, field, name=name, fod={"cell": cell}, tracking=tracking, **dict(options))


@pytest.mark.parametrize("degrees", [60, 90])
def test_deterministic_streamlines_go_straight_through_a_crossing(tmp_path, degrees):
    seeds = {"points": write_points(tmp_path, SEEDS)}
    result = track(tmp_path, crossing(SHAPE, degrees), "fod_deterministic", seeds=seeds)
    straight = [np.ptp(s[:, 0]) > 92 and np.ptp(s[:, 1]) < 6 for s in result.streamlines]
    print("straight:", np.mean(straight))
    assert len(straight) == len(SEEDS) and np.mean(straight) >= 0.9


def mrtrix(folder, algorithm, *options):
    fod, out = folder / "out/exports/fod.nii.gz", folder / "mrtrix.tck"
    shared = "-step", 0.001, "-angle", 35, "-cutoff", 0.1, "-minlength", 0, "-maxlength", 1, "-nthreads", 0
    tool("tckgen", fod, out, "-algorithm", algorithm, *shared, "-select", 0, "-force", "-quiet", *options)
    return out


def test_deterministic_streamlines_stay_within_a_cell_of_sd_stream(tmp_path):
    seeds = SEEDS[:12]
    given = {"seeds": {"points": write_points(tmp_path, seeds)}, "options": {"exports": "nifti"}}
    result, distances = track(tmp_path, crossing(SHAPE, 60), "fod_deterministic", **given), []
    for seed, ours in zip(seeds, result.streamlines, strict=True):
        sphere = ",".join(map(str, [*seed / 1000, 1e-7]))
        options = "-seed_sphere", sphere, "-seeds", 1, "-seed_direction", "1,0,0"
        (theirs,) = read_streamlines_um(mrtrix(tmp_path, "SD_Stream", *options))
        distances.append((KDTree(theirs).query(ours)[0].mean() + KDTree(ours).query(theirs)[0].mean()) / 2)
    print("mean distance in cells:", np.mean(distances) / 4)
    assert max(distances) < 4 * 0.1


def test_probabilistic_density_correlates_with_ifod1(tmp_path):
    given = {"seeds": {"points": write_points(tmp_path, [(14, 35.5, 11.5)] * 3000)}}
    given["options"] = {"exports": ["nifti", "tck"]}
    track(tmp_path, crossing(SHAPE, 60), "fod_probabilistic", **given)
    theirs = mrtrix(tmp_path, "iFOD1", "-seed_sphere", "0.014,0.0355,0.0115,1e-7", "-seeds", 3000)
    maps, exports = [], tmp_path / "out/exports"
    for n, tracks in enumerate([exports / "streamlines.tck", theirs]):
        tool("tckmap", tracks, tmp_path / f"{n}.nii", "-template", exports / "density.nii.gz", "-nthreads", 0)
        maps.append(nibabel.load(tmp_path / f"{n}.nii").get_fdata())
    visited = maps[0] + maps[1] > 0
    correlation = np.corrcoef(maps[0][visited], maps[1][visited])[0, 1]
    print("correlation:", correlation)
    assert correlation >= 0.9


@pytest.mark.parametrize("algorithm", ["fod_probabilistic", "fod_deterministic", "runge_kutta"])
def test_the_cut_never_shows(tmp_path, algorithm):
    field, given = crossing((16, 40, 48), 60, half_width=8), {"seeds": {"count": 200}, "step": "1.5 vox"}
    whole = track(tmp_path, field, algorithm, **given)
    assert_same(
        whole, track(tmp_path, field, algorithm, name="cut", options={"execution": {"block": 12}}, **given)
    )


def test_probabilistic_tracking_follows_its_random_seed_and_not_the_workers(tmp_path, shared_ray):
    def run(name, random_seed, **options):
        seeds = {"spacing": "6 vox"}
        tracking = {"algorithm": "fod_probabilistic", "seeds": seeds, "random_seed": random_seed}
        scan = fibres((24, 24, 32), (3, 1, 1))
        return run_job(tmp_path, scan, name=name, fod={"cell": "4 vox"}, tracking=tracking, **options)

    alone, other = run("alone", 1), run("other", 2)
    assert_same(alone, run("shared", 1, workers=2, execution={"block": 16}))
    assert not any(map(np.array_equal, alone.streamlines, other.streamlines))


@pytest.mark.parametrize("algorithm", ["fod_probabilistic", "fod_deterministic"])
def test_a_section_is_tracked_in_its_plane_and_up_to_its_edge(tmp_path, algorithm):
    result = track(tmp_path, along((2, 1, 0), (1, 50, 70)), algorithm, "8 vox", seeds={"count": 40})
    points = np.concatenate(list(result.streamlines))
    assert not points[:, 2].any() and 68.4 < points[:, 0].max() < 69.5 and points[:, 1].max() < 49.5
    chords = [s[-1] - s[0] for s in result.streamlines if len(s) > 30]
    assert np.median(angles(chords, (2, 1, 0))) < (0.05 if algorithm == "fod_deterministic" else 3)


@pytest.mark.parametrize("algorithm", ["fod_deterministic", "runge_kutta"])
def test_unequal_voxel_sides_bend_nothing(tmp_path, algorithm):
    options = {"voxel_size": {"z": "3 um", "y": "1 um", "x": "0.5 um"}}
    field = along((1, 2, 3), (12, 30, 40))
    result = track(tmp_path, field, algorithm, "12 vox", options=options, seeds={"count": 20})
    steps = np.concatenate([np.diff(s, axis=0) for s in result.streamlines])
    assert angles(steps, (1, 2, 3)).max() < 0.05
    assert np.linalg.norm(steps, axis=1) == pytest.approx(0.5, abs=1e-4)


def test_runge_kutta_keeps_to_a_helix_with_long_steps(tmp_path):
    tracking = {"algorithm": "runge_kutta", "step": "2 vox"}
    tracking["seeds"] = {"points": write_points(tmp_path, (25.5, 15.5, 1))}
    (streamline,) = run_field(tmp_path, helices((64, 32, 32), 0.2), tracking=tracking).streamlines
    assert np.ptp(streamline[:, 2]) > 61
    assert np.hypot(*(streamline[:, :2] - 15.5).T) == pytest.approx(10, abs=0.05)


def test_the_cutoff_ends_streamlines_where_the_fod_is_weak(tmp_path):
    field = along((1, 0, 0), (8, 8, 40))
    field[1::2, :, 20:] = field[:, 1::2, 20:] = 0  # a quarter of the density: a peak of 0.9
    seeds = {"points": write_points(tmp_path, (5, 4, 4))}
    assert (
        track(tmp_path, field, "fod_deterministic", seeds=seeds, cutoff=0.8).streamlines[0][:, 0].max() > 38
    )
    result = track(tmp_path, field, "fod_deterministic", seeds=seeds, cutoff=1.0)
    assert 19 < result.streamlines[0][:, 0].max() < 22
    assert result.summary["stages"]["tracking"]["counts"]["ends by cutoff"] == 1


def test_a_job_may_keep_only_fods(tmp_path):
    scan = fibres((24, 24, 32), (3, 1, 1))
    seeds = {"points": write_points(tmp_path, [(9, 9, 9), (20, 12, 15)])}
    shared = {"mask": {"min_intensity": 120}, "tracking": {"algorithm": "fod_deterministic", "seeds": seeds}}
    full = run_job(tmp_path, scan, name="full", fod={"cell": "6 vox", "lmax": 16}, **shared)
    fod = {"cell": "6 vox", "lmax": 16, "only": True}
    lean = run_job(tmp_path, scan, fod=fod, execution={"block": 12}, **shared)
    assert lean.fod[...].tobytes() == full.fod[...].tobytes() and list(lean.maps) == ["density"]
    assert len(lean.streamlines) == 2 and all(map(np.array_equal, lean.streamlines, full.streamlines))
    assert not (tmp_path / "out/directions.ome.zarr").exists()


def test_fod_tracking_asks_for_fods(tmp_path):
    with pytest.raises(fbdist.InputError, match=r"tracking\.algorithm.*Add a fod section"):
        run_job(tmp_path, np.zeros((8, 8, 8)), tracking={"algorithm": "fod_probabilistic"})
