"""Scratch files that hold pieces of streamlines between tracking and stitching.

A file holds the segments of one task, in order of particle, and then their points in the same order.
So any range of seeds is one range of bytes in each half. Other files hold particles between two blocks.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import RunError
from fbdist.files import chunked
from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location
from fbdist.files.overlap import waiting

_POINT_BYTES = 12


class Share(NamedTuple):
    """The segments `first` to `stop` of a file that holds `total`."""

    file: str
    first: int
    stop: int
    total: int


@dataclass(frozen=True, slots=True)
class StoredParticles:
    """The records `first` to `stop` of a file of particles. It slices like the array that it stands for."""

    file: str
    first: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.first

    def __getitem__(self, part: slice) -> "StoredParticles":
        picked = range(self.first, self.stop)[part]
        return StoredParticles(self.file, picked.start, picked.stop)


@dataclass(eq=False)
class SegmentStore(Reopens):
    location: Location
    segment_type: np.dtype[Any]

    @handle
    def _keys(self) -> Any:
        return chunked.open_keys(self.location)

    def write(self, name: str, *arrays: NDArray[Any]) -> None:
        # A batch that a crash interrupts starts again from its seeds, so these need not reach the disk.
        with waiting(), (self.location / name).writing(durable=False) as file:
            for array in arrays:
                file.write(array.reshape(-1).view(np.uint8).data)

    def read_particles(self, stored: list[StoredParticles], dtype: np.dtype[Any]) -> list[NDArray[Any]]:
        ranges = [(p.file, p.first * dtype.itemsize, p.stop * dtype.itemsize) for p in stored]
        return [np.frombuffer(data, dtype) for data in self._read(ranges)]

    def read_segments(self, shares: list[Share]) -> list[NDArray[Any]]:
        size = self.segment_type.itemsize
        ranges = [(share.file, share.first * size, share.stop * size) for share in shares]
        return [np.frombuffer(data, self.segment_type) for data in self._read(ranges)]

    def read_points(self, spans: list[tuple[Share, int, int]]) -> list[NDArray[np.int32]]:
        """The points `start` to `stop` of each share's file."""
        ranges = []
        for share, start, stop in spans:
            base = share.total * self.segment_type.itemsize
            ranges.append((share.file, base + start * _POINT_BYTES, base + stop * _POINT_BYTES))
        return [np.frombuffer(data, np.int32).reshape(-1, 3) for data in self._read(ranges)]

    def _read(self, ranges: list[tuple[str, int, int]]) -> list[bytes]:
        futures = [self._keys.read(name, byte_range=slice(start, stop)) for name, start, stop in ranges]
        results = [chunked.wait(future) for future in futures]
        if any(result.state != "value" for result in results):
            raise RunError(f"{self.location}: a scratch file has gone missing. Run again.")
        return [result.value for result in results]

    def delete(self, names: list[str]) -> None:
        for future in [self._keys.write(name, None) for name in names]:
            chunked.wait(future)
