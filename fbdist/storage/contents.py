"""What a finished stage stored, so that a lost or altered object can be noticed later.

Chunks carry their own checksums, so only their objects' sizes are listed. Other files get a CRC-32.
"""

import itertools
import json
import zlib
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from fbdist.files import chunked
from fbdist.files.failures import StoreError
from fbdist.files.local import PARTIAL
from fbdist.files.location import Location, is_stray
from fbdist.files.overlap import side_by_side
from fbdist.storage.ownership import could_be_ours

METADATA = "zarr.json"
_PIECE_BYTES = 2**24


class Stored(NamedTuple):
    size: int
    checksum: int | None = None


#: By path within the result.
Contents = dict[str, Stored]


def listed(
    root: Location, outputs: Iterable[str], others: Sequence[str] = (), tidy: bool = False
) -> Contents:
    """What lies under the outputs now, less what `others`, or plainly a user, have put inside them.

    With `tidy`, half-written files are deleted.
    """

    ordered = sorted(others)

    def under(output: str) -> Contents:
        inner = tuple(f"{other}/" for other in inside(output, ordered))
        files = {f"{output}/{entry.name}": entry for entry in (root / output).walk()}
        if not files and (entry := (root / output).stat()) and not entry.is_dir:
            files = {output: entry}
        for path in files if tidy else ():
            if path.endswith(PARTIAL):
                (root / path).delete()
        return {
            path: Stored(entry.size)
            for path, entry in files.items()
            if not is_stray(path.rpartition("/")[2]) and not f"{path}/".startswith(inner)
            if could_be_ours(output, path)
        }

    return {path: stored for found in side_by_side(under, outputs) for path, stored in found.items()}


def inside(folder: str, ordered: Sequence[str]) -> Sequence[str]:
    """Those of the sorted paths that lie in a folder."""
    return ordered[bisect_left(ordered, f"{folder}/") : bisect_left(ordered, f"{folder}0")]  # "0" follows "/"


def is_metadata(path: str) -> bool:
    """Later stages add to metadata, so it need only be there and be readable."""
    return path.rpartition("/")[2] == METADATA


def shard_of(path: str) -> tuple[str, tuple[int, ...]] | None:
    """The array that an object belongs to and its position there, if it is a shard."""
    array, _, position = path.rpartition("/c/")
    parts = position.split("/")
    return (array, tuple(map(int, parts))) if ".zarr" in array and all(map(str.isdecimal, parts)) else None


class Summing:
    """Passes bytes on to a file, and keeps their `checksum`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.checksum = file, 0

    def accept(self, data: memoryview) -> None:
        self.checksum = zlib.crc32(data, self.checksum)
        self._file.write(data)


def checksum(location: Location) -> int:
    value = 0
    with location.open() as file:
        while piece := file.read(_PIECE_BYTES):
            value = zlib.crc32(piece, value)
    return value


def differences(expected: Contents, found: Contents) -> dict[str, str]:
    """The faults that a listing shows."""
    return {
        path: "missing" if path not in found else "corrupt"
        for path, stored in expected.items()
        if path not in found or (found[path].size != stored.size and not is_metadata(path))
    }


def is_intact(root: Location, path: str, stored: Stored, arrays: dict[str, Any]) -> bool:
    """Read an object through. `arrays` keeps open arrays between calls."""
    try:
        if is_metadata(path):
            return "node_type" in json.loads((root / path).read_bytes())
        if shard := shard_of(path):
            if shard[0] not in arrays:
                arrays[shard[0]] = chunked.open_array(root / shard[0])
            _read_shard(arrays[shard[0]], shard[1])
            return True
        return stored.checksum in (None, checksum(root / path))
    except (ValueError, IndexError, TypeError, FileNotFoundError) as error:
        if "PERMISSION_DENIED" in str(error):
            raise StoreError(f"{root / path}: permission to read it is denied.") from None
        return False


def _read_shard(array: Any, position: tuple[int, ...]) -> None:
    """In pieces of whole chunks, as a shard may be larger than memory. Reading checks the checksums."""
    shape, chunk = np.array(array.chunk_layout.write_chunk.shape), array.chunk_layout.read_chunk.shape
    start, counts = shape * position, shape // chunk
    stop = np.minimum(start + shape, array.shape)
    while counts.max() > 1 and (counts * chunk).prod() * array.dtype.numpy_dtype.itemsize > _PIECE_BYTES:
        counts[counts.argmax()] = (counts.max() + 1) // 2
    piece = counts * chunk
    for first in itertools.product(*map(range, start, stop, piece)):
        chunked.wait(array[tuple(map(slice, first, np.minimum(first + piece, stop).tolist()))].read())
