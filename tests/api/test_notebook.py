"""Python as it is typed in a notebook."""

import gc
import pickle
from pathlib import Path

import dask.array
import numpy as np
import pytest
from support import angles, fibres, save_zarr
from support.analysis import read_table

import fbdist

SCAN = fibres((12, 20, 70), (1, 0.1, 0))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    job = {
        "input": {"path": save_zarr(folder / "scan.zarr", SCAN), "voxel_size": "2 um"},
        "output": folder / "out",
        "orientation": {"rho": "2 vox"},
        "tracking": {"max_angle": np.int64(30)},
        "regions": {"-1": {"box": {"y": ("0 vox", "5 vox")}}},
        "analysis": {"measures": True},
    }
    found = fbdist.run(job, workers=0, overrides={"tracking.step": "1 vox"})
    assert "step" not in job["tracking"]
    found.folder = folder / "out"
    return found


def test_an_array_is_tracked_as_a_job_tracks_it(result):
    field = fbdist.orientation(SCAN, rho=2, voxel_size="2 um")
    lines = fbdist.track(field, step="1 vox", max_angle=30)
    assert len(lines) == len(result.streamlines) > 20
    assert all(
        np.allclose(a, b, atol=0.05) or np.allclose(a, b[::-1], atol=0.05)
        for a, b in zip(lines, result.streamlines, strict=True)
    )
    (line,) = fbdist.track(field.directions, "1 um", seeds=[10, 5, 6], mask=np.indices(SCAN.shape)[2] < 40)
    assert angles(line[-1] - line[0], (1, 0.1, 0)) < 2 and line[:, 0].max() == pytest.approx(40, abs=1)
    folder = Path(lines._store.location.url)
    del lines
    gc.collect()
    assert not folder.exists()


def test_streamlines_are_chosen_by_booleans_and_by_arrays(result):
    lines = result.streamlines
    long = lines.values("length_um") > 130
    assert 0 < long.sum() < len(lines) and np.array_equal(lines[long].indices, np.flatnonzero(long))
    assert lines[long].values("length_um").min() > 130 and np.array_equal(lines[[3, 1]][0], lines[3])
    low = np.indices(SCAN.shape)[1] < 5
    assert np.array_equal(lines.through_mask(low).indices, lines.through_region("-1").indices)
    assert np.array_equal(lines.through_mask(7 * low, label=7).indices, lines.through_region("-1").indices)


def test_tables_come_as_columns(result):
    regions = result.tables["regions"]
    assert regions["region"].tolist() == ["whole scan", "-1"] and regions["voxels"].dtype.kind == "i"
    assert regions["odi"].tolist() == [
        float(row["odi"]) for row in read_table(result.folder / "tables/regions.csv")
    ]
    assert "bundles" in result.tables and result.tables.get("none") is None
    with pytest.raises(fbdist.InputError, match='Did you mean "regions"'):
        result.tables["region"]


def test_lazy_arrays_work_with_numpy_and_dask(result):
    fa, whole = result.maps["fa"], result.maps["fa"][...]
    assert np.mean(fa) == fa.mean() == whole.mean() and np.array_equal(2 * fa > 1, whole > 0.5)
    for index in (
        fa > 0.5,
        (slice(None), [7, 2]),
        (None, 3),
        ([1, 2], 4, [5, 9]),
        np.arange(12) % 2 == 0,
        [],
    ):
        assert np.array_equal(fa[index], whole[index])
    lazy = dask.array.from_array(pickle.loads(pickle.dumps(result.directions)), chunks=(5, 20, 32, 3))
    assert np.array_equal(lazy[2:9].compute(), result.directions[2:9])
    assert dask.array.from_array(fa).max().compute() == whole.max()
    assert fa.level(1).shape == (6, 10, 35) and fa.level(1).voxel_size_um == (4, 4, 4)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda _: fbdist.run(3), "job is 3. Give text or a path or a dict"),
        (lambda _: fbdist.run("job.yaml", worker=2), "'worker'. It takes job, output, workers"),
        (lambda _: fbdist.run("job.yaml", workers="two"), "workers is 'two'. Give a whole number or None"),
        (lambda _: fbdist.run({"input": {"path": "a.tif"}}), "job: output: is missing"),
        (lambda _: fbdist.open_result(None), "output is None"),
        (lambda _: fbdist.compare([1, 2], "a.csv"), r"outputs is \[1, 2\]"),
        (lambda _: fbdist.orientation(SCAN, sigma=None), "sigma"),
        (lambda _: fbdist.track(np.ones((4, 4, 3))), "voxel_size: is missing"),
        (lambda _: fbdist.track(np.ones((4, 4, 3)), "1 um", angle=3), 'Did you mean "max_angle"'),
        (lambda result: result.streamlines.sample("ten"), "count is 'ten'"),
        (lambda result: result.streamlines.along("fa"), "map is 'fa'. Give a LazyArray"),
        (lambda result: result.streamlines.through_box("a", 3), "low_um is 'a'. Give an array of numbers"),
        (lambda result: result.streamlines.through_mask(np.ones((2, 2))), "the scan's shape"),
        (lambda result: result.streamlines[np.ones(3, bool)], "one boolean for each"),
        (lambda result: result.streamlines["first"], "index is 'first'"),
        (lambda result: result.maps["fa"].level(9), "has no level 9. Give 0 to 1"),
    ],
)
def test_a_wrong_argument_gets_our_own_error(result, call, complaint):
    with pytest.raises(fbdist.InputError, match=complaint):
        call(result)
