"""Part of one TIFF page, from the strips or tiles that touch it."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.location import Location
from fbdist.formats.packed import Packed
from fbdist.formats.rows import read_rows
from fbdist.geometry.box import Box, ceil_div

#: A strip that decodes to more is read as a stream, where its compression allows.
LARGE_STRIP_BYTES = 2**26
_STREAMS = {5: "lzw", 8: "deflate", 32946: "deflate", 32773: "packbits", 34925: "xz"}


def segment_shape(page: Any) -> tuple[int, int]:
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip, page.imagelength) or page.imagelength, page.imagewidth


def is_streamed(page: Any) -> bool:
    high, wide = segment_shape(page)
    return _can_stream(page) and high * wide * page.shaped[-1] * page.dtype.itemsize > LARGE_STRIP_BYTES


def _can_stream(page: Any) -> bool:
    is_plain = (
        page.fillorder == 1 and page.bitspersample == 8 * page.dtype.itemsize and not page.is_subsampled
    )
    return is_plain and not page.is_tiled and page.compression in _STREAMS and page.predictor in (1, 2, 3)


def decode(location: Location, file: Any, page: Any, rows: slice, columns: slice) -> NDArray[Any]:
    """As (separate samples, y, x, interleaved samples)."""
    planes, _, length, width, samples = page.shaped
    high, wide = segment_shape(page)
    down, across = ceil_div(length, high), ceil_div(width, wide)
    box = Box((0, rows.start, columns.start), (planes, rows.stop, columns.stop))
    out, touched = np.zeros((*box.shape, samples), page.dtype), box.coarsened((1, high, wide))
    for k, j, i in itertools.product(*map(range, touched.start, touched.stop)):
        number = (k * down + j) * across + i
        if not page.databytecounts[number]:
            continue
        segment = Box((k, j, i), (k + 1, j + 1, i + 1)).scaled((1, high, wide))
        common = segment.clipped(box)
        inside = common.relative_to(segment).slices
        if is_streamed(page):
            pixels = _streamed(location, page, number, inside[1])[..., inside[2], :]
        else:
            try:
                pixels = _whole(file, page, number)[inside]
            except RuntimeError:  # Some writers pad the last strip, and tifffile leaves no room for that.
                if j < down - 1 or not _can_stream(page):
                    raise
                pixels = _streamed(location, page, number, inside[1])[..., inside[2], :]
        if pixels.shape == out.shape:
            return pixels
        out[common.relative_to(box).slices] = pixels
    return out


def _whole(file: Any, page: Any, number: int) -> NDArray[Any]:
    file.seek(page.dataoffsets[number])
    data = file.read(page.databytecounts[number])
    if len(data) < page.databytecounts[number]:
        raise EOFError("it is truncated in the middle of a page")
    return page.decode(data, number, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[0]


def _streamed(location: Location, page: Any, number: int, rows: slice) -> NDArray[Any]:
    import imagecodecs

    start, shape = page.dataoffsets[number], (1, rows.stop, *page.shaped[-2:])
    packed = Packed(location, _STREAMS[page.compression], start, start + page.databytecounts[number])
    stored = page.dtype if page.predictor == 3 else page.dtype.newbyteorder(page.parent.byteorder)
    with packed.reading(rows.start * shape[2] * shape[3] * stored.itemsize) as stream:
        pixels = read_rows(stream, 0, shape, stored, (slice(None), rows, slice(None), slice(None)), 1)
    if page.predictor == 3:
        return imagecodecs.floatpred_decode(pixels, axis=-2)
    pixels = pixels.astype(page.dtype, copy=False)
    if page.predictor == 2:
        differences = pixels.view(f"u{stored.itemsize}")
        np.cumsum(differences, axis=-2, out=differences)
    return pixels
