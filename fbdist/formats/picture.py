"""One image as PNG, JPEG, JPEG 2000 or BMP. Only JPEG 2000 can be decoded in part."""

import functools
import io
import struct
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.axes import Axes
from fbdist.formats.scan import Scan, ScanChoice
from fbdist.geometry.box import Box

#: Rows, columns, samples per pixel, and their type.
Header = tuple[int, int, int, str]
#: A JPEG 2000 image of more samples is read in regions of at least this side.
LARGE_SAMPLES, _REGION = 2**24, 512
#: What the decoder takes for each sample of a region.
_REGION_BYTES = 28
_ORIENTATION_TAG = 274


class Picture(Scan):
    codec: str
    ending = b"\xff\xd9"
    orientation = 1

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        with location.open() as file:
            rows, columns, self.samples, dtype = self._header(file)
            if self.ending and not _holds(file, self.ending):
                raise InputError(f"{location}: is truncated: it lacks its end marker. Copy it again.")
        self.axes = Axes(location, (rows, columns, self.samples), "yxs", selection)
        if 1 < self.orientation <= 8:
            self.axes.orient(self.orientation)
            self.corrected = True
            self._warn("is turned or mirrored as its orientation tag says, which some programs ignore.")
        self.shape = self.grain = self.axes.shape
        self.dtype, self.inflation = np.dtype(dtype), self.inflation * self.samples + (self.samples > 1)

    def _header(self, file: IO[bytes]) -> Header:
        raise NotImplementedError

    def _decoded(self) -> NDArray[Any]:
        import imagecodecs

        return getattr(imagecodecs, f"{self.codec}_decode")(self.location.read_bytes())

    def _read(self, box: Box) -> NDArray[Any]:
        return self.axes.arranged(np.atleast_3d(self._decoded())[self.axes.index(box)])


def _holds(file: IO[bytes], marker: bytes) -> bool:
    """Whether the marker is in the rest of the file. It is mostly at the end, but notes may follow it."""
    start, stop, step = file.tell(), file.seek(0, 2), 1024
    while stop > start:
        stop = file.seek(max(start, stop - step))
        if marker in file.read(step + len(marker)):
            return True
        step = 2**20
    return False


class PngScan(Picture):
    format, codec, ending, inflation = "PNG", "png", b"IEND", 2

    def _header(self, file: IO[bytes]) -> Header:
        columns, rows, bits, kind = struct.unpack(">16xIIBB", file.read(26))
        return rows, columns, {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}[kind], "uint16" if bits > 8 else "uint8"


class JpegScan(Picture):
    format, codec, inflation = "JPEG", "jpeg", 2

    def _header(self, file: IO[bytes]) -> Header:
        file.seek(2)
        while True:
            marker, length = struct.unpack(">HH", file.read(4))
            if marker >> 8 != 0xFF or length < 2:
                raise ValueError("its header is damaged")
            segment = file.read(length - 2)
            if marker >> 4 == 0xFFC and marker not in (0xFFC4, 0xFFC8, 0xFFCC):  # the start of a frame
                bits, rows, columns, samples = struct.unpack_from(">BHHB", segment)
                self.corrected = samples == 4
                return rows, columns, samples, "uint16" if bits > 8 else "uint8"
            if marker == 0xFFE1 and segment.startswith(b"Exif\0"):
                from PIL.Image import Exif

                exif = Exif()
                exif.load(segment)
                self.orientation = exif.get(_ORIENTATION_TAG) or 1

    def _decoded(self) -> NDArray[Any]:
        if self.samples != 4:
            return super()._decoded()
        from PIL.JpegImagePlugin import JpegImageFile

        return np.asarray(JpegImageFile(io.BytesIO(self.location.read_bytes())).convert("RGB"))  # from inks


class BmpScan(Picture):
    format, ending, inflation = "BMP", b"", 3

    def _header(self, file: IO[bytes]) -> Header:
        from PIL.BmpImagePlugin import BmpImageFile

        image = BmpImageFile(file)
        is_grey = image.mode in ("1", "L") or (image.mode == "P" and self.selection.of_labels)
        return image.height, image.width, 1 if is_grey else 3, "uint8"

    def _decoded(self) -> NDArray[Any]:
        from PIL.BmpImagePlugin import BmpImageFile

        image = BmpImageFile(io.BytesIO(self.location.read_bytes()))
        return np.asarray(image.convert("RGB") if self.samples == 3 else image, np.uint8)


class Jpeg2000Scan(Picture):
    #: The decoder holds every sample as 32 bits.
    format, codec, inflation = "JPEG 2000", "jpeg2k", 6
    in_regions = False

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        super().__init__(location, selection)
        if Box.of(self.shape).size * self.samples <= LARGE_SAMPLES:
            return
        self.in_regions = location.is_local and _glymur() is not None
        if self.in_regions:
            self.grain, self.flat = (1, _REGION, _REGION), True
            self.inflation = _REGION_BYTES * self.samples // self.dtype.itemsize
            # The decoder holds the compressed data of each tile that it touches, and a table of its blocks.
            pixels, entry = Box.of(self.shape).size, location.stat()
            tile = min(self.tile_pixels, pixels)
            self.overhead = (entry.size if entry else 0) * tile // pixels + tile * self.samples // 4
        else:
            self._warn(
                'is decoded whole. A local file is read by region after pip install "fbdist[jpeg2000]", '
                "which "
                "needs the system's OpenJPEG library."
            )

    def _header(self, file: IO[bytes]) -> Header:
        palette = None
        if file.read(4) != b"\xff\x4f\xff\x51":
            boxes = list(_boxes(file, 0, file.seek(0, 2)))
            if at := next((start for kind, start in boxes if kind == b"pclr"), None):
                file.seek(at)
                palette, self.corrected = struct.unpack(">2xBB", file.read(4)), True
            if not (streams := [start for kind, start in boxes if kind == b"jp2c"]):
                raise EOFError("it is truncated before its image")
            if len(streams) > 1:
                self._warn(f"holds {len(streams)} images, of which the first is read.")
            file.seek(streams[0] + 4)
        right, bottom, left, top, wide, high, samples, depth = struct.unpack(">4x6I8xHB", file.read(39))
        samples, depth = palette or (samples, depth)
        bits = next(n for n in (8, 16, 32) if n > depth & 127)
        self.corner, self.tile_pixels = (top, left), wide * high
        return bottom - top, right - left, samples, f"{'int' if depth & 128 else 'uint'}{bits}"

    def _read(self, box: Box) -> NDArray[Any]:
        if not self.in_regions:
            return super()._read(box)
        (rows, columns, samples), (top, left) = self.axes.index(box), self.corner
        assert isinstance(rows, slice) and isinstance(columns, slice)
        with warnings.catch_warnings(action="ignore"):
            image = _glymur().Jp2kr(self.location.url)
            pixels = image[top + rows.start : top + rows.stop, left + columns.start : left + columns.stop]
        return self.axes.arranged(np.atleast_3d(pixels)[:, :, samples])


def _boxes(file: IO[bytes], start: int, stop: int) -> Iterator[tuple[bytes, int]]:
    """The kind of each box, and where its content starts."""
    while start + 16 <= stop:
        file.seek(start)
        length, kind, long_length = struct.unpack(">I4sQ", file.read(16))
        content, length = (start + 16, long_length) if length == 1 else (start + 8, length or stop - start)
        yield kind, content
        if kind == b"jp2h":
            yield from _boxes(file, content, min(start + length, stop))
        start += max(length, 8)


@functools.cache
def _glymur() -> Any:
    try:
        import glymur
    except ImportError:
        return None
    return glymur if glymur.version.openjpeg_version != "0.0.0" else None
