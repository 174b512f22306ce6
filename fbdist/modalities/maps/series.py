"""The files of one quantity: a stack, or one file per section."""

import bisect
import copy
import fnmatch
import re
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location, is_stray
from fbdist.formats.readers import open_map
from fbdist.formats.scan import Scan
from fbdist.formats.sections import section_files
from fbdist.formats.slice_names import natural_order, numbered_files
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.job.psoct import MapFiles
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.copying import chunked_volume

_LARGE_BYTES = 256 * 2**20


class MapSeries:
    """Files read as one volume, in which they follow each other along z."""

    def __init__(
        self, files: MapFiles, no_data: float | None = None, is_serial: bool = False, **defaults: Any
    ) -> None:
        """`no_data` is read as NaN. The `defaults` are the options of `open_scan` that `input` gives.

        If it `is_serial`, sections may be missing or smaller than others, and NaN stands for what they lack.
        """
        found = [_files(path, is_serial) for path in files.path]
        options = defaults | {key: given for key in ("dataset", "axes") if (given := getattr(files, key))}
        self.scans = [
            open_map(location, **options, allow_complex=True) for each in found for location in each[0]
        ]
        self.name = str(files.path[0]) + (" and the files after it" if len(files.path) > 1 else "")
        self.no_data, self.warnings = no_data, [warning for each in found for warning in each[2]]
        self.settings: Any = {"files": len(self.scans)} | ({} if no_data is None else {"no_data": no_data})
        if any(scan.corrected for scan in self.scans):
            self.settings["corrected"] = True
        first = self.scans[0]
        #: That the names of its files hold, if they are one series.
        self.numbers: list[Decimal] = (
            (found[0][1] or getattr(first, "numbers", [])) if len(found) == 1 else []
        )
        for scan in self.scans:
            if scan.shape[1:] != first.shape[1:] and not is_serial:
                shapes = f"has shape {scan.shape}, and {first.location} {first.shape}"
                raise InputError(
                    f"{scan.location}: {shapes}. Give all sections one size, or set input.sections."
                )
        self._lay(list(range(len(self.scans))), len(self.scans))

    def _lay(self, places: list[int], count: int) -> None:
        #: Which of the `count` files, missing ones included, each scan is; and its first slice.
        self.places, self.count, depths = places, count, np.ones(count, int)
        depths[places] = [scan.shape[0] for scan in self.scans]
        self.starts: list[int] = (depths.cumsum() - depths)[places].tolist()
        self.shape: Shape = three(
            [int(depths.sum()), *(max(scan.shape[n] for scan in self.scans) for n in (1, 2))]
        )
        #: What is read: each scan, or its copy in chunks.
        self.sources: list[Any] = list(self.scans)

    def place(self, places: dict[Decimal, int], count: int) -> None:
        """Keep the files with these numbers, each at its place among `count`."""
        self.scans = [scan for scan, number in zip(self.scans, self.numbers, strict=True) if number in places]
        self._lay([places[number] for number in self.numbers if number in places], count)
        self.settings |= {"places": self.places}

    def scan_at(self, place: int) -> Scan:
        return self.scans[self.places.index(place)]

    def section_names(self, count: int) -> list[str]:
        """The file of each of so many sections, which the files share evenly. Empty for a missing one."""
        names = getattr(self.scans[0], "names", None) if len(self.scans) == 1 else None
        by_place = {place: scan.location.name for place, scan in zip(self.places, self.scans, strict=True)}
        if names or self.count == 1 or count % self.count:
            return names if names and len(names) == count else [""] * count
        return [by_place.get(k * self.count // count, "") for k in range(count)]

    @property
    def chunked(self) -> bool:
        return not any(map(_is_unchunked, self.sources))

    @property
    def decoding_bytes(self) -> int:
        return max(map(_decoding_bytes, filter(_is_unchunked, self.sources)), default=0)

    def unpack_large_streams(self, draft: Draft, name: str) -> None:
        """Copy into chunks the large files that would otherwise be decoded anew for each band of rows."""
        for n, scan in enumerate(self.scans):
            size = Box.of(scan.shape).size * scan.dtype.itemsize
            if not scan.chunked and (size if scan.sequential else _decoding_bytes(scan)) > _LARGE_BYTES:
                self.sources[n] = chunked_volume(draft, f"{name}_{n}", scan, Grid(scan.shape, (1, 1, 1)))

    def read(self, box: Box) -> NDArray[Any]:
        parts = []
        for n in range(
            max(0, bisect.bisect_right(self.starts, box.start[0]) - 1),
            bisect.bisect_left(self.starts, box.stop[0]),
        ):
            own = Box(
                (self.starts[n], 0, 0), (self.starts[n] + self.scans[n].shape[0], *self.scans[n].shape[1:])
            )
            if (part := box.clipped(own)).size:
                # A copy closes its file when done, and a mosaic has more files than may be open at once.
                source = copy.copy(self.sources[n]) if _is_unchunked(self.sources[n]) else self.sources[n]
                parts.append((part, source.read(part.relative_to(own))))
        if len(parts) == 1 and parts[0][0] == box:
            values = parts[0][1]
        else:
            values = np.full(
                box.shape, np.nan, np.result_type(np.float32, *{scan.dtype for scan in self.scans})
            )
            for part, stored in parts:
                values[part.relative_to(box).slices] = stored
        return values if self.no_data is None else np.where(values == self.no_data, np.float32("nan"), values)

    def volume(self, place: int, box: Box) -> NDArray[np.float32]:
        """The whole depth of one file, under the rows and columns of a box."""
        n = self.places.index(place)
        return self.read(
            Box((self.starts[n], *box.start[1:]), (self.starts[n] + self.scans[n].shape[0], *box.stop[1:]))
        )


def _is_unchunked(source: Any) -> bool:
    return isinstance(source, Scan) and not source.chunked


def _decoding_bytes(scan: Scan) -> int:
    return Box.of(scan.grain).size * scan.dtype.itemsize * scan.inflation


def _files(path: Location, is_serial: bool) -> tuple[list[Location], list[Decimal], list[str]]:
    """What a path stands for, with the files' numbers and warnings. Only serial sections may have gaps."""
    if "*" in path.name:
        folder, pattern = path.parent, re.sub(r"[\[?]", r"[\g<0>]", path.name)
        names = [
            e.name for e in folder.entries() if not is_stray(e.name) and fnmatch.fnmatchcase(e.name, pattern)
        ]
        if not names:
            raise InputError(f"{path}: matches no file. Check the path.")
    else:
        folder, names = path, list(section_files(path)) if is_serial else []
    if not names:
        return [path], [], []
    series = numbered_files(folder, sorted(names, key=natural_order))
    # Maps come from programs that count in ones, so any other step is a gap.
    if not is_serial and (gap := series.first_gap(Decimal(1))):
        raise InputError(
            f"{folder}: {gap}. Add it, list the files that there are, or set input.sections to bridge it."
        )
    return [folder / name for name in series.names], series.numbers, series.warnings
