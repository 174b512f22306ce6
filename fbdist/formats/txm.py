"""Zeiss Xradia's TXM and TXRM: an OLE container with a stream for each slice."""

import itertools
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.formats.planes import PlaneScan
from fbdist.formats.scan import ScanChoice, extra

_TYPES = {2: "i1", 3: "u1", 4: "<i2", 5: "<u2", 6: "<i4", 7: "<u4", 10: "<f4", 11: "<f8"}
#: Higher numbers mark the end of a list of sectors.
_LAST_SECTOR = 0xFFFFFFFA


class _SectorTable:
    """The successor of each sector of a file, read a page at a time.

    olefile would hold it all, a thousandth of the file, and take a time that grows with its square.
    """

    def __init__(self, file: Any) -> None:
        self.file, self.per_page = file, file.sectorsize // 4
        self.pages: list[int] = []
        self.held: tuple[int, Sequence[int]] = -1, ()

    def add(self, pages: Sequence[int]) -> None:
        """Note the sectors that hold its next pages."""
        self.pages += itertools.takewhile(lambda sector: sector <= _LAST_SECTOR, pages)
        if max(self.pages[-len(pages) :], default=0) >= self.file.nb_sect:
            raise EOFError("it is truncated")

    def __len__(self) -> int:
        return int(min(len(self.pages) * self.per_page, self.file.nb_sect))

    def __getitem__(self, sector: int) -> int:
        page, place = divmod(sector, self.per_page)
        if page != self.held[0]:
            self.held = page, self.file.sect2array(self.file.getsect(self.pages[page]))
        return self.held[1][place]


class TxmScan(PlaneScan):
    format, inflation = "Zeiss TXM", 4

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        file = self._open()
        if not file.exists("ImageInfo/ImageWidth"):
            raise InputError(
                f"{location}: is an OLE file but no Zeiss TXM. Convert an Olympus OIB or a Zeiss ZVI with "
                "bioformats2raw."
            )

        def info(name: str, code: str = "<I") -> Any:
            return struct.unpack_from(code, file.openstream(f"ImageInfo/{name}").read())[0]

        count, self.stored = info("NoOfImages"), _TYPES[info("DataType")]
        if not file.exists(_stream(count - 1)) and file.exists("ImageInfo/ImagesTaken"):
            self._warn(f"holds {info('ImagesTaken')} of the {count} images that were planned.")
            count = info("ImagesTaken")
        self._lay_out({"z": count}, {"y": info("ImageHeight"), "x": info("ImageWidth")}, self.stored)
        if file.exists("ImageInfo/PixelSize"):
            self._state([float(f"{info('PixelSize', '<f'):.7g}")] * 3)
        angles = file.openstream("ImageInfo/Angles").read() if file.exists("ImageInfo/Angles") else b""
        if len(set(np.frombuffer(angles, "<f4")[:count])) > 1 and not location.name.lower().endswith(".txm"):
            self._warn("holds projections from several angles, which are no volume. Reconstruct it first.")
        self._idle.append(file)

    def _open(self) -> Any:
        olefile = extra(self.location, "olefile", "txm")

        class File(olefile.OleFileIO):  # type: ignore[name-defined, misc]
            fat: Any

            def loadfat_sect(self, listed: Any) -> None:
                if not isinstance(self.fat, _SectorTable):
                    self.fat = _SectorTable(self)
                self.fat.add(self.sect2array(listed) if isinstance(listed, bytes) else listed)

        return File(self.location.open(), raise_defects=olefile.DEFECT_FATAL)

    @handle
    def _idle(self) -> list[Any]:
        """Open files that no task is reading. They are kept, as opening lists every slice."""
        return []

    def _planes(self, places: list[dict[str, int]]) -> Iterator[NDArray[Any]]:
        file = self._idle.pop() if self._idle else self._open()
        for place in places:
            yield np.frombuffer(file.openstream(_stream(place["z"])).read(), self.stored).reshape(
                self.axes.sizes[1:]
            )
        self._idle.append(file)


def _stream(k: int) -> str:
    return f"ImageData{k // 100 + 1}/Image{k + 1}"
