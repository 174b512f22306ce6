"""One image as PNG, JPEG or JPEG 2000. These are decoded whole."""

import struct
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


class Picture(Scan):
    codec: str
    ending = b"\xff\xd9"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        with location.open() as file:
            rows, columns, samples, dtype = self._header(file)
            file.seek(max(0, file.seek(0, 2) - 1024))
            if self.ending not in file.read():
                raise InputError(f"{location}: is truncated: it lacks its end marker. Copy it again.")
        self.axes = Axes(location, (rows, columns, samples), "yxs", selection)
        self.shape = self.grain = self.axes.shape
        self.dtype, self.inflation = np.dtype(dtype), self.inflation * samples + (samples > 1)

    def _header(self, file: IO[bytes]) -> Header:
        raise NotImplementedError

    def _read(self, box: Box) -> NDArray[Any]:
        import imagecodecs

        pixels = getattr(imagecodecs, f"{self.codec}_decode")(self.location.read_bytes())
        return self.axes.arranged(np.atleast_3d(pixels)[self.axes.index(box)])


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
            if marker >> 4 == 0xFFC and marker not in (0xFFC4, 0xFFC8, 0xFFCC):  # the start of a frame
                bits, rows, columns, samples = struct.unpack(">BHHB", file.read(6))
                return rows, columns, samples, "uint16" if bits > 8 else "uint8"
            if marker >> 8 != 0xFF or length < 2:
                raise ValueError("its header is damaged")
            file.seek(length - 2, 1)


class Jpeg2000Scan(Picture):
    #: The decoder holds every sample as 32 bits.
    format, codec, inflation = "JPEG 2000", "jpeg2k", 6

    def _header(self, file: IO[bytes]) -> Header:
        while (start := file.read(4)) != b"\xff\x4f\xff\x51":  # Pass over boxes, up to the code stream.
            length, kind = struct.unpack(">I4s", start + file.read(4))
            if kind != b"jp2c" and length < 8:
                raise ValueError("its header is damaged")
            file.seek(8 * (length == 1) if kind == b"jp2c" else length - 8, 1)
        right, bottom, left, top, samples, depth = struct.unpack(">4xIIII16xHB", file.read(39))
        bits = next(n for n in (8, 16, 32) if n > depth & 127)
        return bottom - top, right - left, samples, f"{'int' if depth & 128 else 'uint'}{bits}"
