"""What is past a limit is refused at once with its cause, and what is within it works."""

import os
import time

import pytest
import tifffile
from support import cli, save_zarr, texture, write_job
from support.run import quick_run

SCAN = texture((6, 10, 12))
BOX = {"box": {"x": ["0 vox", "6 vox"]}}
LATIN = os.fsdecode("Gehirn_Müller".encode("latin-1"))


def chain(length, link):
    return {"r0": BOX} | {f"r{n}": link({"name": f"r{n - 1}"}) for n in range(1, length)}


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"regions": chain(31, lambda last: {"union": [last, last]})}, "over the limit of 20,000"),
        ({"regions": chain(600, lambda last: last | BOX)}, "chain of over 128"),
        ({"regions": dict(reversed(chain(600, dict).items()))}, "chain of over 128"),
        ({"fod": {"cell": "1e30 um"}}, "fod.cell: 1e+30 um is over the limit"),
        ({"fod": {"cell": "1e8 um"}}, "over the limit of 1,048,576 voxels"),
        ({"tracking": {"seeds": {"spacing": "1e30 vox"}}}, "over the limit"),
    ],
)
def test_a_job_past_a_limit_is_refused_at_once(tmp_path, sections, words):
    job, began = write_job(tmp_path, SCAN, **sections), time.process_time()
    status, _, err = cli("run", job, "--workers", 0)
    assert status == 2 and words in err and time.process_time() - began < 5
    assert not (tmp_path / "out").exists()


def test_the_largest_cell_works(tmp_path):
    result = quick_run(write_job(tmp_path, SCAN, fod={"cell": "1e6 um"}))
    assert result.fod.shape[:3] == (1, 1, 1) and result.fod[0, 0, 0, 0] > 0


@pytest.mark.parametrize("where", ["scan", "store", "output", "tile", "section"])
def test_a_latin_1_name_works_or_is_refused_at_once(tmp_path, where):
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tif := tmp_path / f"in/{LATIN}.tif", SCAN[0] if where == "section" else SCAN)
    tifffile.imwrite(tmp_path / "plain.tif", SCAN)
    save_zarr(tmp_path / "s.zarr", SCAN).rename(tmp_path / f"{LATIN}.zarr")
    tiles = [{"path": "plain.tif", "offset": {}}, {"path": str(tif), "offset": {"x": "6 um"}}]
    job = {
        "scan": lambda: write_job(tmp_path, tif),
        "store": lambda: write_job(tmp_path, f"{LATIN}.zarr"),
        "output": lambda: write_job(tmp_path, "plain.tif", name=LATIN),
        "tile": lambda: write_job(tmp_path, None, input={"tiles": tiles}),
        "section": lambda: write_job(tmp_path, "in", orientation={"method": "nissl", "tissue": "all"}),
    }[where]()
    status, out, err = cli("run", job, "--workers", 0)
    if where in ("store", "output"):
        assert status == 2 and "UTF-8" in err and "tried" not in err
    else:
        assert status == 0 and "report" not in err, err
    (out + err).encode()


def test_a_swept_scan_may_be_named_like_the_placeholder(tmp_path):
    (tmp_path / "inbox").mkdir()
    tifffile.imwrite(tmp_path / "inbox/{scan}.tif", SCAN)
    job, output = write_job(tmp_path, None), tmp_path / "results"
    done = cli("sweep", tmp_path / "inbox", "--job", job, "--output", output, "--workers", 0, "--settle", 0)
    assert done.status == 0 and (output / "{scan}/directions.ome.zarr").exists(), done
