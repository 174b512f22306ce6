"""Large images of one piece are read a region at a time."""

import tracemalloc

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import texture
from support.formats import opened

from fbdist.formats import packed, picture, tiff_pages
from fbdist.geometry.box import Box

IMAGE = np.tile(texture((1, 250, 500))[0], (4, 2)).astype(np.uint16) * 3
IMAGE[300:360] = 7
BOXES = [
    Box((0, 700, 13), (1, 740, 900)),
    Box((0, 990, 0), (1, 1000, 1000)),
    Box((0, 280, 0), (1, 320, 1000)),
]


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "zlib", "predictor": True, "byteorder": ">"},
        {"compression": "zlib", "predictor": True, "dtype": "f4"},
        {"compression": "lzw"},
        {"compression": "packbits"},
        {"library": "tiff_lzw"},
    ],
    ids=range(5),
)
def test_a_single_strip_is_never_held_whole(options, tmp_path, monkeypatch):
    monkeypatch.setattr(tiff_pages, "LARGE_STRIP_BYTES", 2**16)
    monkeypatch.setattr(packed, "_PIECE", 2**14)
    if "library" in options:
        Image.fromarray(IMAGE).save(tmp_path / "a.tif", compression=options["library"], strip_size=2**30)
    else:
        tifffile.imwrite(
            tmp_path / "a.tif", IMAGE.astype(options.get("dtype", "u2")), rowsperstrip=1000, **options
        )
    scan = opened(tmp_path / "a.tif")
    scan.read(BOXES[2])
    tracemalloc.start()
    assert all(np.array_equal(scan.read(box), IMAGE[None][box.slices]) for box in BOXES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scan.grain == (1, 1, 1) and peak < IMAGE.nbytes / 2


def test_a_padded_last_strip_is_read(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE[:32], rowsperstrip=16, compression="zlib", metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as tiff:
        tiff.pages[0].tags["ImageLength"].overwrite(30)
    assert np.array_equal(opened(tmp_path / "a.tif").read(Box.of((1, 30, 1000)))[0], IMAGE[:30])


@pytest.mark.parametrize("codec", ["jp2", "j2k"])
def test_jpeg_2000_is_decoded_by_region(codec, tmp_path, monkeypatch):
    monkeypatch.setattr(picture, "LARGE_SAMPLES", 2**10)
    (tmp_path / "a.jp2").write_bytes(
        imagecodecs.jpeg2k_encode(IMAGE[:200, :600], reversible=True, codecformat=codec)
    )
    scan, box = opened(tmp_path / "a.jp2"), Box((0, 33, 401), (1, 150, 600))
    monkeypatch.delattr(picture.Picture, "_decoded")
    assert np.array_equal(scan.read(box), IMAGE[None][box.slices])
