"""The files of one quantity: a stack, or one file per section."""

import copy
import fnmatch
import re
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location, is_stray
from fbdist.formats.readers import open_map
from fbdist.formats.scan import Scan
from fbdist.formats.slice_names import natural_order
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.job.psoct import MapFiles
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.copying import chunked_volume

_LARGE_BYTES = 256 * 2**20


class MapSeries:
    """Files of equal rows and columns, read as one volume in which they follow each other along z."""

    def __init__(self, files: MapFiles, no_data: float | None = None, **defaults: Any) -> None:
        """`no_data` is read as NaN. The `defaults` are the options of `open_scan` that `input` gives."""
        locations = [match for path in files.path for match in _matches(path)]
        options = defaults | {key: given for key in ("dataset", "axes") if (given := getattr(files, key))}
        self.scans = [open_map(location, **options, allow_complex=True) for location in locations]
        self.name = str(files.path[0]) + (" and the files after it" if len(files.path) > 1 else "")
        self.no_data = no_data
        self.settings: Any = {"files": len(self.scans)} | ({} if no_data is None else {"no_data": no_data})
        if any(scan.corrected for scan in self.scans):
            self.settings["corrected"] = True
        first = self.scans[0]
        for scan in self.scans:
            if scan.shape[1:] != first.shape[1:]:
                shapes = f"has shape {scan.shape}, and {first.location} {first.shape}"
                raise InputError(f"{scan.location}: {shapes}. Give all sections the same rows and columns.")
        self.starts = np.cumsum([0, *(scan.shape[0] for scan in self.scans)]).tolist()
        self.shape: Shape = (self.starts[-1], *first.shape[1:])
        #: What is read: each scan, or its copy in chunks.
        self.sources: list[Any] = list(self.scans)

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
        for scan, source, start in zip(self.scans, self.sources, self.starts, strict=False):
            part = Box((box.start[0] - start, *box.start[1:]), (box.stop[0] - start, *box.stop[1:]))
            if (part := part.clipped(Box.of(scan.shape))).size:
                # A copy closes its file when done, and a mosaic has more files than may be open at once.
                parts.append((copy.copy(source) if _is_unchunked(source) else source).read(part))
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return values if self.no_data is None else np.where(values == self.no_data, np.float32("nan"), values)

    def volume(self, index: int, box: Box) -> NDArray[np.float32]:
        """The whole depth of one file, under the rows and columns of a box."""
        column = Box((self.starts[index], *box.start[1:]), (self.starts[index + 1], *box.stop[1:]))
        return self.read(column)


def _is_unchunked(source: Any) -> bool:
    return isinstance(source, Scan) and not source.chunked


def _decoding_bytes(scan: Scan) -> int:
    return Box.of(scan.grain).size * scan.dtype.itemsize * scan.inflation


def _matches(path: Location) -> list[Location]:
    if "*" not in path.name:
        return [path]
    pattern = re.sub(r"[\[?]", r"[\g<0>]", path.name)
    names = [entry.name for entry in path.parent.entries() if not is_stray(entry.name)]
    names = sorted((name for name in names if fnmatch.fnmatchcase(name, pattern)), key=natural_order)
    if not names:
        raise InputError(f"{path}: matches no file. Check the path.")
    for before, after in pairwise(names):
        _check_next(path.parent, before, after)
    return [path.parent / name for name in names]


def _check_next(folder: Location, before: str, after: str) -> None:
    first, second = (re.split(r"(\d+)", name) for name in (before, after))
    changed = [n for n, (a, b) in enumerate(zip(first, second, strict=False)) if a != b]
    if len(first) != len(second) or len(changed) != 1 or changed[0] % 2 == 0:
        raise InputError(f"{folder}: {before} and {after} differ by more than a number. Narrow the pattern.")
    number = first[changed[0]]
    if int(second[changed[0]]) > int(number) + 1:
        first[changed[0]] = str(int(number) + 1).zfill(len(number))
        raise InputError(
            f"{folder}: {''.join(first)} is missing between {before} and {after}. "
            "Add it, or list the files that there are."
        )
