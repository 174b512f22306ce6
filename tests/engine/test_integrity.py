import json
import shutil

import pytest
from support import cli, computed
from support.run import assert_same_files, files_of, small_job, small_scan

import fbdist
from fbdist.engine import integrity


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    fbdist.run(job := small_job(folder, small_scan(shape=(16, 32, 80)), pyramids=True), workers=0)
    return job, folder / "out"


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished[1], tmp_path / "out")


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 1
    path.write_bytes(data)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


def remove(path):
    path.unlink()


def test_a_sound_result_passes_and_is_left_alone(out):
    before = files_of(out)
    status, printed, _ = cli("verify", out)
    assert status == 0 and "intact" in printed and files_of(out) == before


@pytest.mark.parametrize(
    ("path", "harm", "redone"),
    [
        ("directions.ome.zarr/0/c/0/0/1/2", flip, {"orientation": 1}),
        ("fa.ome.zarr/0/c/0/1/0", remove, {"orientation": 1}),
        ("fod.ome.zarr/0/c/0/0/1/1", truncate, {"fod": 1}),
        ("fa.ome.zarr/1/c/0/0/1", flip, {}),
        ("fa.ome.zarr/zarr.json", truncate, {}),
        ("fa.ome.zarr/0/zarr.json", remove, {"orientation": 10}),
        ("fod.ome.zarr/zarr.json", truncate, {}),
        ("fod.ome.zarr/0/zarr.json", remove, {"fod": 10}),
        ("streamlines.zarr/points/c/1/0/0", flip, {"tracking": 1}),
        ("exports/streamlines.tck", flip, {"export_tck": 1}),
    ],
)
def test_damage_is_found_and_only_it_is_made_again(finished, out, path, harm, redone):
    harm(out / path)
    for _ in range(2):
        status, printed, _ = cli("verify", out)
        assert status == 1 and f"{'missing' if harm is remove else 'corrupt'}: {path}" in printed
    assert json.loads(cli("status", out, "--json").out)["status"] == "damaged"
    stages = fbdist.run(finished[0], output=out, workers=0).summary["stages"]
    assert {n: s["computed"] for n, s in stages.items() if s["computed"] and "pyramid" not in n} == redone
    before = fbdist.open_result(finished[1]).summary["stages"]
    assert all(stages[name]["counts"] == before[name]["counts"] for name in stages)
    assert_same_files(files_of(finished[1]), files_of(out))
    assert cli("verify", out).status == 0


def test_a_lost_chunk_is_never_read_as_zeros_by_a_later_run(finished, out):
    remove(out / "directions.ome.zarr/0/c/0/0/0/0")
    shutil.rmtree(out / "fod.ome.zarr")
    assert {"orientation", "fod"} <= computed(fbdist.run(finished[0], output=out, workers=0))
    assert_same_files(files_of(finished[1]), files_of(out))


def test_a_large_export_gets_its_checksum_from_a_worker(finished, out, monkeypatch):
    monkeypatch.setattr(integrity, "_SMALL_BYTES", 0)
    remove(out / "exports/streamlines.trk")
    fbdist.run(finished[0], output=out, workers=0)
    flip(out / "exports/streamlines.trk")
    assert json.loads(cli("verify", out, "--json").out)["damaged"] == {"exports/streamlines.trk": "corrupt"}


@pytest.mark.parametrize("command", ["status", "verify"])
def test_a_folder_that_is_no_result_is_refused(tmp_path, command):
    status, _, err = cli(command, tmp_path)
    assert status == 2 and "not an fbdist result" in err
