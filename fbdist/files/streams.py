"""File objects that the backends hand out."""

import io
from collections.abc import Callable
from typing import IO, Any, cast

_LEAST_FETCH, _MOST_AHEAD = 2**16, 2**23


class RangeReader(io.RawIOBase):
    """A seekable file over `fetch(start, stop)`. It reads further ahead the longer it is read in order."""

    def __init__(self, name: str, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self.name, self._size, self._fetch = name, size, fetch
        self._position = self._start = 0
        self._held, self._ahead = b"", _LEAST_FETCH

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(f"cannot seek to {position}")
        self._position = position
        return position

    def readall(self) -> bytes:
        return self.read(max(0, self._size - self._position)) or b""

    def readinto(self, buffer: Any) -> int:
        start, target = self._position, memoryview(buffer)
        stop, held_stop = min(start + target.nbytes, self._size), self._start + len(self._held)
        if stop <= start:
            return 0
        if start < self._start or stop > held_stop:
            follows = bool(self._held) and self._start <= start <= held_stop
            self._ahead = min(2 * self._ahead, _MOST_AHEAD) if follows else _LEAST_FETCH
            kept = self._held[start - self._start :] if follows else b""
            end = min(max(stop, start + len(kept) + self._ahead), self._size)
            self._start, self._held = start, kept + self._fetch(start + len(kept), end)
        data = memoryview(self._held)[start - self._start : stop - self._start]
        target.cast("B")[: len(data)] = data
        self._position += len(data)
        return len(data)


class _Sink(io.RawIOBase):
    def __init__(self, accept: Callable[[memoryview], object]) -> None:
        self._accept, self._written = accept, 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._written

    def write(self, data: Any) -> int:
        view = memoryview(data)
        if view.nbytes:
            self._accept(view.cast("B") if view.c_contiguous else memoryview(view.tobytes()))
        self._written += view.nbytes
        return view.nbytes


def sink(accept: Callable[[memoryview], object]) -> IO[bytes]:
    """A file that cannot seek. Every backend writes through one, so that all get the same bytes."""
    return cast(IO[bytes], _Sink(accept))
