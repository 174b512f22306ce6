import io
import tracemalloc

import imagecodecs
import numpy as np
import pytest
import tifffile
from support import angles, cli, run_job, texture, write_job
from support.formats import FORMATS
from support.scan import placement, stored

from fbdist.files.location import Location
from fbdist.formats.readers import open_scan
from fbdist.geometry.grid import Grid
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.stages.ingest.copying import Ingest
from fbdist.stages.sources import PlacedScan
from fbdist.storage.layer import Encoding, Layer

FAST = {"orientation": {"sigma": "1 vox", "rho": "1 vox"}, "pyramids": False}


def ingest(path, band_bytes, **keys):
    scan = open_scan(Location.parse(path), **keys)
    grid = Grid(scan.shape, (1, 1, 1))
    layer = Layer(Location.parse(path.parent / "copy.ome.zarr"), grid, Encoding(scan.dtype.name))
    stage = Ingest("ingest", PlacedScan(scan, grid), layer, band_bytes)
    stage.create()
    return stage


@pytest.mark.parametrize(
    "name", ["plain.tif", "tiled.tif", "tif slices", "png slices", "esrf.vol", "two.nii.gz"]
)
def test_ingest_in_many_bands_reads_each_byte_about_once(name, tmp_path, monkeypatch):
    volume, read = np.random.default_rng(0).integers(0, 255, (6, 400, 300), np.uint8), []
    FORMATS[name][0](tmp_path / name, volume)
    stage = ingest(tmp_path / name, 2**15)

    class Counting(io.FileIO):
        def read(self, size=-1):
            read.append(len(data := super().read(size)))
            return data

        def readinto(self, buffer):
            read.append(count := super().readinto(buffer))
            return count

    monkeypatch.setattr(Location, "open", lambda location: Counting(location.url))
    monkeypatch.setattr(Location, "read_bytes", lambda location: Counting(location.url).read())
    for task in range(stage.tasks):
        stage.process(task)
    size = sum(
        file.stat().st_size for file in [tmp_path / name, *(tmp_path / name).glob("*")] if file.is_file()
    )
    assert len(stage.bands) >= 6 and 0.9 * size < sum(read) < 1.15 * size
    assert np.array_equal(stored(tmp_path, "copy"), volume)


@pytest.mark.parametrize("options", [{}, {"tile": (256, 256), "compression": "zlib"}])
def test_a_task_on_a_large_slice_takes_no_more_memory_than_it_declares(options, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((6000, 6000), np.uint8), **options)
    stage = ingest(tmp_path / "a.tif", 2**20)
    tracemalloc.start()
    stage.process(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stage.task_bytes < 6000**2 / 4


def test_slices_20000_pixels_square_fit_the_default_budget(tmp_path):
    (tmp_path / "tif").mkdir()
    (tmp_path / "png").mkdir()
    png = bytearray(imagecodecs.png_encode(np.zeros((8, 8), np.uint16)))
    png[16:24] = (20000).to_bytes(4, "big") * 2  # Planning reads headers only.
    for k in range(3):
        tifffile.imwrite(tmp_path / f"tif/{k}.tif", shape=(20000, 20000), dtype=np.uint16)  # a sparse file
        (tmp_path / f"png/{k}.png").write_bytes(png)
    assert make_plan(load_job(write_job(tmp_path, tmp_path / "tif"))).stages[0].task_bytes < 2**28
    assert make_plan(load_job(write_job(tmp_path, tmp_path / "png"))).stages[0].tasks == 3


@pytest.mark.parametrize("name", ["plain.tif", "scan.n5"])
def test_a_crop_keeps_world_coordinates(name, tmp_path):
    volume = texture((30, 40, 50)).astype(np.uint8)
    FORMATS[name][0](tmp_path / name, volume)
    given = {"crop": {"z": ["4 vox", "26 vox"], "x": ["20 um", "1 mm"]}}
    part = run_job(tmp_path, tmp_path / name, voxel_size="2 um", input=given, **FAST).directions[...]
    whole = run_job(tmp_path, volume, voxel_size="2 um", name="whole", **FAST).directions[...]
    assert placement(tmp_path / "out", "fa") == ((2, 2, 2), (8, 0, 20))
    assert np.percentile(angles(part[8:-8, :, 8:], whole[12:18, :, 18:]), 99) < 0.01
    status, _, err = cli("plan", write_job(tmp_path, volume, input={"crop": {"y": ["1 mm", "2 mm"]}}))
    assert status == 2 and "input.crop" in err


@pytest.mark.parametrize("factor", [2, 3])
def test_downsampling_keeps_world_coordinates_and_does_not_alias(factor, tmp_path):
    z, y, x = np.mgrid[:31, :40, :61].astype(np.float32)
    volume = 3 * z + 2 * y + x + 100 * np.cos(2 * np.pi * x * 0.85 / factor)
    for name, block in (("one", 256), ("many", 8)):
        run_job(tmp_path, volume, name=name, input={"downsample": factor}, execution={"block": block}, **FAST)
    coarse, (sides, origin) = stored(tmp_path / "one", "volume"), placement(tmp_path / "one", "volume")
    z, y, x = (o + d * i for o, d, i in zip(origin, sides, np.indices(coarse.shape), strict=True))
    assert sides == (factor,) * 3 and np.abs(coarse - (3 * z + 2 * y + x))[2:-3, 2:-3, 2:-3].max() < 4
    assert np.array_equal(coarse, stored(tmp_path / "many", "volume"))
