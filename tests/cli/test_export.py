import io
import zipfile
from unittest import mock

import nibabel
import numpy as np
import pytest
from scipy import stats
from support import cli, save_zarr
from support.analysis import along, helices, read_streamlines_um, read_table, run_field
from trx import trx_file_memmap

import fbdist
from fbdist.stages.export import images
from fbdist.storage.streamlines import StreamlineStore

SHAPE = 24, 32, 32


def run_helices(folder, name, twist, count):
    labels = np.zeros(SHAPE, np.uint8)
    labels[10:14, 4:10, 12:20], labels[:, 14:18, 14:18] = 7, 9
    save_zarr(folder / "labels.zarr", labels)
    regions = {"rim": labels == 7, "=core $1$.a/b": labels == 9}
    regions = {
        key: str(save_zarr(folder / f"{name}{n}.zarr", m.astype("u1")))
        for n, (key, m) in enumerate(regions.items())
    }
    analysis = {"measures": True, "clusters": {"distance": "8 um"}}
    options = {"tracking": {"seeds": {"count": count}}, "fod": {"cell": "4 vox"}, "exports": ["trx"]}
    run_field(folder, helices(SHAPE, twist), name=name, regions=regions, analysis=analysis, **options)
    return folder / name


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return run_helices(tmp_path_factory.mktemp("export"), "out", 0.1, 9000)


@pytest.fixture(scope="module")
def everything(out):
    return list(fbdist.open_result(out).streamlines)


def inside(streamlines, low, high, margin=0.0):
    return {
        n
        for n, s in enumerate(streamlines)
        if ((s >= np.subtract(low, margin)) & (s <= np.add(high, margin))).all(1).any()
    }


def test_a_box_gives_just_the_streamlines_through_it_and_reads_few(out, everything, tmp_path):
    low, high, read, picked = (2, 3, 20), (6, 8, 23), [], StreamlineStore.picked
    with mock.patch.object(
        StreamlineStore, "picked", lambda *given: read.append(len(given[2])) or picked(*given)
    ):
        chosen = fbdist.open_result(out).streamlines.through_box(low, high)
    assert set() < inside(everything, low, high) <= set(chosen.indices) <= inside(everything, low, high, 0.25)
    assert sum(read) < len(everything) / 5
    assert all(np.array_equal(s, everything[n]) for s, n in zip(chosen, chosen.indices, strict=True))
    assert np.array_equal(chosen[-1], everything[chosen.indices[-1]])
    assert (
        cli("export", out, tmp_path / "box.tck", "--box", "x=2um:6um, y=3 um:8000nm,z=20um:0.023mm").status
        == 0
    )
    written = read_streamlines_um(tmp_path / "box.tck")
    assert len(written) == len(chosen) and np.concatenate(written) == pytest.approx(
        np.concatenate(list(chosen)), abs=1e-4
    )


def test_the_index_knows_every_span_of_long_streamlines(tmp_path):
    tracking = {"seeds": {"count": 30}, "step": "0.02 vox"}
    streamlines = run_field(tmp_path, helices(SHAPE, 0.1), tracking=tracking).streamlines
    for number, streamline in enumerate(streamlines[:8]):
        for point in (
            *streamline[[0, -1]],
            *((streamline[255:258] + streamline[256:259]) / 2 if len(streamline) > 259 else ()),
        ):
            assert streamlines.through_box(point - 1e-4, point + 1e-4).indices.tolist() == [number]


def test_a_named_region_and_a_label_of_a_mask_choose_alike(out, everything):
    streamlines = fbdist.open_result(out).streamlines
    truth = sorted(inside(everything, (11.5, 3.5, 9.5), np.array((19.5, 9.5, 13.5)) - 1e-9))
    assert streamlines.through_region("rim").indices.tolist() == truth
    assert streamlines.through_mask(out.parent / "labels.zarr", 7).indices.tolist() == truth


def test_a_random_subset_keeps_its_values_in_trx(out, everything, tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert (
            "Wrote 50 streamlines"
            in cli("export", out, tmp_path / f"{name}.trx", "--count", 50, "--random-seed", seed).out
        )
    a, b, c = ((tmp_path / f"{name}.trx").read_bytes() for name in "abc")
    assert a == b != c
    for path, count in ((tmp_path / "a.trx", 50), (out / "exports/streamlines.trx", len(everything))):
        trx = trx_file_memmap.load(str(path))
        lengths = [1000 * np.linalg.norm(np.diff(s, axis=0), axis=1).sum() for s in trx.streamlines[:50]]
        values = {name: np.ravel(column) for name, column in trx.data_per_streamline.items()}
        assert len(trx) == count and values["length_um"][:50] == pytest.approx(lengths, rel=1e-4)
        assert {"tortuosity", "in_rim", "in__core__1__a_b"} < set(values)
        assert sum(map(len, trx.groups.values())) == count
        assert all(
            (values["cluster"][members] == int(name[8:])).all() for name, members in trx.groups.items()
        )
        trx.close()
    assert zipfile.ZipFile(io.BytesIO(a)).testzip() is None


def test_maps_can_be_read_along_streamlines(out):
    result = fbdist.open_result(out)
    some = result.streamlines.sample(5)
    assert [list(values) for values in some.along(result.maps["fa"])] == [[0.5] * len(s) for s in some]


@pytest.mark.parametrize("name", ["fod", "directions", "fa"])
def test_a_box_of_a_map_lies_where_it_was(out, tmp_path, monkeypatch, name):
    monkeypatch.setattr(images, "_PIECE_VALUES", 500)
    assert (
        cli("export", out, tmp_path / "map.nii.gz", "--map", name, "--box", "x=8um:19um,z=4um:1mm").status
        == 0
    )
    image, stored = nibabel.load(tmp_path / "map.nii.gz"), fbdist.open_result(out).image(name)
    side = int(stored.voxel_size_um[0])
    assert image.get_fdata().swapaxes(0, 2) == pytest.approx(
        stored[4 // side :, :, 8 // side : 20 // side], abs=1e-4
    )
    assert 1000 * image.affine[:3, 3] == pytest.approx(np.add((8, 0, 4), (side - 1) / 2))


def test_past_a_formats_limit_an_export_switches_or_says_so(tmp_path):
    tracking = {"seeds": {"count": 2}, "max_length": "10 um"}
    run_field(tmp_path, along((1, 0, 0), (1, 2, 33_000)), tracking=tracking)
    assert "NIfTI-2" in cli("export", tmp_path / "out", tmp_path / "fa.nii.gz", "--map", "fa").out
    assert nibabel.load(tmp_path / "fa.nii.gz").get_fdata().sum() == 33_000
    refused = cli("export", tmp_path / "out", tmp_path / "a.trk")
    assert refused.status == 2 and "32,767" in refused.err and not (tmp_path / "a.trk").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.tck", "--region", "rin"], 'no region "rin". Did you mean "rim"? It has no atlas'),
        (["a.tck", "--mask", "labels.zarr", "--label", 8], "labels.zarr: has no label 8"),
        (["a.tck", "--cluster", 9999], "there is no cluster 9999"),
        (["a.tck", "--box", "x=1:5"], "--box: 1 has no unit"),
        (["a.tck", "--box", "x=5um:1um"], "runs backward"),
        (["a.vtk"], "End it in .tck"),
        (["a.nii.gz"], "--map fa"),
        (["a.nii.gz", "--map", "fx"], 'has no map "fx"'),
        (["a.nii.gz", "--map", "fa", "--box", "x=1mm:2mm"], "holds no voxel"),
        (["out.yaml"], "already exists"),
    ],
)
def test_a_wrong_request_is_named(out, monkeypatch, arguments, message):
    monkeypatch.chdir(out.parent)
    outcome = cli("export", out, *arguments)
    assert outcome.status == 2 and message in outcome.err


def test_results_are_compared_region_by_region(out, tmp_path):
    other = run_helices(tmp_path, "other", 0.102, 300)
    assert cli("compare", out, other, "--table", tmp_path / "tests.csv").status == 0
    rows = read_table(tmp_path / "tests.csv")
    assert all(row["region_a"] == row["region_b"] for row in rows)
    assert {row["of"] for row in rows} == {"voxels", "streamlines", "centroids"}
    rows = [
        row
        for row in rows
        if (row["of"], row["quantity"], row["region_a"]) == ("streamlines", "tortuosity", "rim")
    ]
    a, b = (
        fbdist.open_result(each).streamlines.through_region("rim").values("tortuosity").astype(float)
        for each in (out, other)
    )
    truths = stats.ks_2samp(a, b), stats.mannwhitneyu(a, b), stats.levene(a, b)
    assert [float(row["p_value"]) for row in rows] == pytest.approx(
        [truth.pvalue for truth in truths], rel=1e-6
    )
