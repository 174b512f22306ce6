"""Encoding the shards of a Zarr v3 array that `chunked.create_array` made.

tensorstore could, but takes about twice as long, and must hold a whole shard in memory. A shard is its
chunks in any order, and then an index of where each lies.
"""

import math
from dataclasses import dataclass
from typing import Any

import google_crc32c
import imagecodecs
import numpy as np
from numpy.typing import NDArray

from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.tiling import Tiling

Bytes = NDArray[np.uint8]
_ABSENT = 2**64 - 1
_HEADER_BYTES, _CHECKSUM_BYTES = 16, 4
#: A larger chunk is compressed only if every so many of its rows, together, shrink to this share.
_ALWAYS_TRIED_BYTES, _PROBED_ROWS, _WORTHWHILE = 2**16, 37, 0.93


@dataclass(frozen=True)
class ShardedArray:
    location: Location
    shape: Shape
    #: The length of the channel axis, if there is one. Each chunk holds all of it.
    lead: tuple[int, ...]
    dtype: np.dtype[Any]
    shard: Shape
    chunk: Shape

    def shard_at(self, box: Box) -> Box:
        """The voxels of the shard in which a box starts."""
        first = Box(box.start, (box.start[0] + 1, box.start[1] + 1, box.start[2] + 1))
        return first.coarsened(self.shard).scaled(self.shard).clipped(Box.of(self.shape))

    def key(self, shard: Box) -> str:
        return "/".join(map(str, ("c", *[0] * len(self.lead), *shard.coarsened(self.shard).start)))

    def in_whole_chunks(self, box: Box) -> bool:
        return box.coarsened(self.chunk).scaled(self.chunk).clipped(self.shard_at(box)) == box


class ShardEncoder:
    """Makes the bytes of one shard from boxes of whole chunks. Chunks of zeros are left out."""

    def __init__(self, array: ShardedArray, shard: Box) -> None:
        self._array, self._shard, self.size = array, shard, 0
        self._index = np.full((*Box.of(array.shard).coarsened(array.chunk).shape, 2), _ABSENT, "<u8")

    def encoded(self, box: Box, stored: NDArray[Any], last: bool = False) -> Bytes:
        """The shard's next bytes. The `last` end with the index."""
        array, chunks = self._array, Tiling(box.shape, self._array.chunk)
        stored = np.broadcast_to(stored, array.lead + box.shape)
        chunk = np.empty(array.lead + array.chunk, array.dtype.newbyteorder("<"))
        room = len(chunks) * (_HEADER_BYTES + chunk.nbytes + _CHECKSUM_BYTES)
        out, used = np.empty(room + last * (self._index.nbytes + _CHECKSUM_BYTES), np.uint8), 0
        index = self._index[box.relative_to(self._shard).coarsened(array.chunk).slices]
        is_even, known = _is_even(stored), dict[Shape, Bytes]()
        for place, part in zip(np.ndindex(chunks.counts), chunks, strict=True):
            if (same := known.get(part.shape)) is not None:
                out[used : used + len(same)], size = same, len(same)
            else:
                if part.shape != array.chunk:
                    chunk[:] = 0
                np.copyto(chunk[(..., *Box.of(part.shape).slices)], stored[(..., *part.slices)])
                size = _encode_chunk(chunk, out[used:])
                if is_even:
                    known[part.shape] = out[used : used + size]
            if size:
                index[place] = self.size + used, size
                used += size
        self.size += used
        if last:
            ending = self.ending()
            out[used : used + len(ending)], used = ending, used + len(ending)
        return out[:used]

    def ending(self) -> Bytes:
        out = np.empty(self._index.nbytes + _CHECKSUM_BYTES, np.uint8)
        out[:-_CHECKSUM_BYTES] = self._index.reshape(-1).view(np.uint8)
        return out[: _add_checksum(out, self._index.nbytes)]


def _is_even(stored: NDArray[Any]) -> bool:
    """As a mask is inside tissue. Its chunks of one shape are then all the same."""
    if stored.dtype != np.uint8 or not stored.size:
        return False
    return all(part.min() == part.max() for part in (stored[..., ::_PROBED_ROWS, :], stored))


def _encode_chunk(chunk: NDArray[Any], out: Bytes) -> int:
    """The bytes used. Trying LZ4 on noise would cost more than all else here, so a probe comes first."""
    rows = chunk.reshape(math.prod(chunk.shape[:-1]), -1).view(np.uint8)
    probe = np.ascontiguousarray(rows[::_PROBED_ROWS])
    if not (np.count_nonzero(probe) or np.count_nonzero(rows)):
        return 0
    if _has_idle_bits(probe.view(chunk.dtype), out):
        return _add_checksum(out, _blosc(chunk, 1, out, by_bits=True))
    shrinks = chunk.nbytes <= _ALWAYS_TRIED_BYTES or _blosc(probe, 1, out) < _WORTHWHILE * probe.nbytes
    return _add_checksum(out, _blosc(rows, int(shrinks), out))


def _has_idle_bits(probe: NDArray[Any], out: Bytes) -> bool:
    """Whether it holds rounded values or a speckled mask, which shrink only when sorted by their bits."""
    if probe.dtype.kind not in "iu" or probe.itemsize > 2:
        return False
    used = int(np.bitwise_or.reduce(probe, None))
    if probe.itemsize == 2:
        return used != 0 and used & 31 == 0
    return used == 1 and _blosc(probe, 1, out) > probe.nbytes // 8 + 64


def _blosc(data: Any, level: int, out: Bytes, by_bits: bool = False) -> int:
    """A Blosc frame says how it was shuffled, so any reader undoes it."""
    room: Any = out[: _HEADER_BYTES + data.nbytes]
    return len(
        imagecodecs.blosc_encode(data, level, compressor="lz4", shuffle=2 * by_bits, numthreads=1, out=room)
    )


def _add_checksum(out: Bytes, size: int) -> int:
    out[size : size + _CHECKSUM_BYTES].view("<u4")[0] = google_crc32c.value(out[:size])
    return size + _CHECKSUM_BYTES
