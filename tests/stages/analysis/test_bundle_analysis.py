import numpy as np
import pytest
from dipy.segment.clustering import QuickBundles
from dipy.tracking.streamline import set_number_of_points
from dipy.tracking.utils import connectivity_matrix, density_map
from support import assert_same, save_zarr
from support.analysis import along, helices, read_table, run_field, write_points

import fbdist

SHAPE = 8, 16, 40
#: One seed in each row of a plane.
ROWS = [(20, y, 4) for y in range(16)]


def volume(folder, name, where, value=1):
    voxels = np.zeros(SHAPE, np.uint8)
    voxels[where] = value
    return str(save_zarr(folder / f"{name}.zarr", voxels))


def track_rows(folder, options=(), **tracking):
    tracking["seeds"] = {"points": write_points(folder, ROWS)}
    return run_field(folder, along((1, 0, 0), SHAPE), tracking=tracking, **dict(options))


@pytest.mark.parametrize("compression", [None, "1 um"])
def test_include_exclude_and_stop_regions_act_and_are_counted(tmp_path, compression):
    result = track_rows(
        tmp_path,
        {"execution": {"block": 8}},
        include=[volume(tmp_path, "a", np.s_[:, :12, 2]), volume(tmp_path, "b", np.s_[:, :, 33])],
        exclude=volume(tmp_path, "c", np.s_[:, :2, 10]),
        stop=[volume(tmp_path, "d", np.s_[:, 4, 30:]), volume(tmp_path, "e", np.s_[:, 5:8, 35:])],
        compression=compression,
    )
    assert [s[0, 1] for s in result.streamlines] == [2, 3, 5, 6, 7, 8, 9, 10, 11]
    assert [s[:, 0].max() for s in result.streamlines] == pytest.approx(
        [39] * 2 + [34.5] * 3 + [39] * 4, abs=0.51
    )
    counts = result.summary["stages"]["tracking"]["counts"]
    rejected = [counts[f"rejected by tracking.{key}"] for key in ("include.0", "include.1", "exclude.0")]
    assert rejected == [4, 1, 2] and (counts["ends by stop_region"], counts["ends by left_volume"]) == (4, 28)


def test_an_empty_include_region_is_named(tmp_path):
    with pytest.raises(fbdist.InputError, match=r"tracking\.include"):
        track_rows(tmp_path, include=volume(tmp_path, "a", np.s_[:0]))


@pytest.mark.parametrize("algorithm", ["fact", "runge_kutta"])
def test_a_helix_has_its_analytic_measures(tmp_path, algorithm):
    radius, twist, shape = 10, 0.1, (64, 32, 32)
    tracking = {"algorithm": algorithm, "seeds": {"points": write_points(tmp_path, (25.5, 15.5, 30))}}
    fa = np.linspace(0.2, 0.8, 64)[:, None, None]
    analysis = {"measures": {"maps": "fa"}}
    streamlines = run_field(
        tmp_path, helices(shape, twist), fa, tracking=tracking, analysis=analysis
    ).streamlines
    z = np.linspace(*streamlines[0][[0, -1], 2], 2001)
    truth = np.stack([radius * np.cos(twist * z), radius * np.sin(twist * z), z], -1)
    length, chord = np.ptp(z) * np.hypot(1, radius * twist), truth[-1] - truth[0]
    deviation = np.linalg.norm(np.cross(truth - truth[0], chord), axis=1).max() / np.linalg.norm(chord)
    found = [
        streamlines.values(name)[0] for name in ("length_um", "tortuosity", "max_deviation_um", "mean_fa")
    ]
    assert found == pytest.approx([length, length / np.linalg.norm(chord), deviation, 0.5], rel=0.01)


def distances_to_line(points, line):
    starts, steps = line[:-1], np.diff(line, axis=0)
    offsets = points[:, None] - starts
    shares = ((offsets * steps).sum(-1) / (steps * steps).sum(-1)).clip(0, 1)
    return np.linalg.norm(offsets - shares[..., None] * steps, axis=-1).min(1)


def test_compression_keeps_its_bound_and_changes_little_else(tmp_path):
    field, tracking = helices((40, 24, 24), 0.15), {"algorithm": "runge_kutta", "seeds": {"count": 60}}
    fa = np.linspace(0, 1, 40)[:, None, None] ** 2
    analysis = {"measures": {"maps": ["fa"]}, "track_density": "2 vox"}
    full = run_field(tmp_path, field, fa, name="full", tracking=tracking, analysis=analysis)
    lean = run_field(tmp_path, field, fa, tracking=tracking | {"compression": "0.1 um"}, analysis=analysis)
    assert sum(map(len, lean.streamlines)) < sum(map(len, full.streamlines)) / 4
    for a, b in zip(full.streamlines, lean.streamlines, strict=True):
        assert np.array_equal(a[[0, -1]], b[[0, -1]]) and distances_to_line(a, b).max() <= 0.1
    assert lean.streamlines.values("mean_fa") == pytest.approx(full.streamlines.values("mean_fa"), abs=0.01)
    assert np.sum(lean.maps["track_density"]) == pytest.approx(np.sum(full.maps["track_density"]), rel=0.02)


def test_density_connectivity_and_clusters_agree_with_dipy(tmp_path):
    shape = 24, 24, 24
    z, _, x = np.indices(shape)
    labels = (np.where(z < 6, 3, np.where(z > 17, 40, 0)) * (1 + (x > 11))).astype(np.uint8)
    labels[12, 12, 12] = 200
    analysis = {"track_density": "1 vox", "clusters": {"distance": "5 um"}, "measures": True}
    analysis["connectivity"] = str(save_zarr(tmp_path / "labels.zarr", labels))
    options = {"tracking": {"seeds": {"count": 150}}, "analysis": analysis}
    result = run_field(tmp_path, helices(shape, 0.1), **options)
    assert_same(
        result, run_field(tmp_path, helices(shape, 0.1), name="cut", execution={"block": 10}, **options)
    )
    streamlines = list(result.streamlines)

    fine = [set_number_of_points(s, 100 * len(s)) for s in streamlines]
    difference = result.maps["track_density"][...] - density_map(fine, np.eye(4), shape).T
    assert difference.min() >= 0 and difference.sum() < 0.01 * np.sum(result.maps["track_density"])

    table, present = read_table(tmp_path / "out/tables/connectivity.csv"), [3, 6, 40, 80, 200]
    truth = connectivity_matrix(streamlines, np.eye(4), labels.T.astype(int))[np.ix_(present, present)]
    assert [
        [int(row[str(label)]) for label in present] for row in table
    ] == truth.tolist() and truth.sum() > 100

    clusters = QuickBundles(5).cluster([s.astype(np.float32) for s in streamlines])
    assert [result.streamlines.in_cluster(n).indices.tolist() for n in range(len(clusters))] == [
        c.indices for c in clusters
    ]
    assert np.array(list(result.centroids)) == pytest.approx(np.array(clusters.centroids), abs=1e-3)
    assert [int(row["streamlines"]) for row in read_table(tmp_path / "out/tables/centroids.csv")] == list(
        map(len, clusters)
    )


def test_clusters_join_across_batches_whatever_the_block(tmp_path):
    field = np.zeros((12, 40, 20, 3))
    field[:, :6, :, 0] = field[:, 30:36, :, 0] = field[0, 18, :, 0] = 1
    tracking = {"seeds": {"count": 9000}, "step": "2 vox"}
    options = {"tracking": tracking, "analysis": {"clusters": {"distance": "11 um", "min_size": 200}}}
    result, cut = (
        run_field(tmp_path, field, **options),
        run_field(tmp_path, field, name="cut", execution={"block": 16}, **options),
    )
    labels, rows = result.streamlines.values("cluster"), np.array([s[0, 1] for s in result.streamlines])
    assert np.array_equal(labels, np.select([rows < 10, rows > 25], [0, 1], -1)) and -1 in labels
    assert np.array([c.mean(0) for c in result.centroids]) == pytest.approx(
        np.array([(9.5, 2.5, 5.5), (9.5, 32.5, 5.5)]), abs=0.1
    )
    assert np.array_equal(labels, cut.streamlines.values("cluster"))
    assert all(map(np.array_equal, result.centroids, cut.centroids))


@pytest.mark.parametrize("tracking", [{"min_length": "1 mm"}, {"seeds": {"mask": "corner.zarr"}}])
def test_a_run_that_keeps_no_streamline_still_ends(tmp_path, tracking):
    field = along((1, 0, 0), SHAPE)
    field[0] = 0
    corner = volume(tmp_path, "corner", np.s_[0, 0, 0])
    analysis = {
        "measures": True,
        "clusters": {"distance": "5 um"},
        "track_density": "4 vox",
        "connectivity": corner,
    }
    result = run_field(
        tmp_path, field, tracking=tracking, analysis=analysis, regions={"corner": corner}, exports=["trx"]
    )
    assert (
        len(result.streamlines) == len(result.centroids) == len(result.streamlines.values("tortuosity")) == 0
    )
    assert any("No streamline" in warning for warning in result.summary["warnings"])


def test_an_unknown_map_and_labels_that_are_not_whole_are_refused(tmp_path):
    with pytest.raises(fbdist.InputError, match=r'analysis\.measures\.maps.*"FA".*Did you mean "fa"'):
        track_rows(tmp_path, {"analysis": {"measures": {"maps": ["FA"]}}})
    halves = str(save_zarr(tmp_path / "halves.zarr", np.full(SHAPE, 0.5)))
    with pytest.raises(fbdist.InputError, match=r"analysis\.connectivity.*holds 0\.5"):
        track_rows(tmp_path, {"analysis": {"connectivity": halves}})


def test_a_label_that_does_not_exist_is_named_before_any_direction_is_found(tmp_path):
    atlas = volume(tmp_path, "atlas", np.s_[:, :, 30:], 7)
    with pytest.raises(fbdist.InputError, match=r"tracking\.stop\.0\.label: .*atlas\.zarr has no label 8"):
        track_rows(tmp_path, stop=[{"path": atlas, "label": [7, 8]}])
    assert not (tmp_path / "out/directions.ome.zarr").exists()
    with pytest.raises(fbdist.InputError, match=r"analysis\.connectivity\.label: .*has no label 9"):
        track_rows(tmp_path, {"analysis": {"connectivity": {"path": atlas, "label": [7, 9]}}})


def test_connectivity_takes_a_coarse_atlas_and_some_of_its_labels(tmp_path):
    labels = np.zeros((2, 4, 10), np.uint8)
    labels[:, :, 0], labels[:, :, 9] = 1, (2, 2, 3, 4)
    atlas = {
        "path": str(save_zarr(tmp_path / "atlas.zarr", labels)),
        "voxel_size": "4 um",
        "label": [1, 2, 4],
    }
    track_rows(tmp_path, {"analysis": {"connectivity": atlas}})
    assert (
        tmp_path / "out/tables/connectivity.csv"
    ).read_text() == "label,1,2,4\n1,0,8,4\n2,8,0,0\n4,4,0,0\n"
