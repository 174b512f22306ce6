"""Compressed streams that are too large to hold, read forward a piece at a time."""

import bz2
import functools
import io
import itertools
import lzma
import re
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import IO, Any, NamedTuple, cast

import numpy as np

from fbdist.files.location import Location
from fbdist.formats.scan import blaming

_PIECE, _MOST_IDLE = 2**20, 4
_LZW_CLEAR, _LZW_END = 256, 257
#: Streams that no task is reading. The next read usually goes on where one of them stopped.
_idle: list[tuple[Any, "_Unpacked"]] = []
_lock = threading.Lock()
_unchecked: ContextVar[dict[Any, "_Unpacked"] | None] = ContextVar("unchecked", default=None)


class Packed(NamedTuple):
    location: Location
    #: "deflate" (with the frame of gzip or of zlib), "bzip2", "xz", "lzw", "packbits", or "text" for float64.
    codec: str
    start: int = 0
    #: None for up to the end of the file.
    stop: int | None = None

    def peek(self, count: int) -> bytes:
        """Its first bytes, unchecked."""
        with self.open() as stream:
            return stream.read(count)

    def open(self) -> IO[bytes]:
        return cast(IO[bytes], _Unpacked(self))

    @contextmanager
    def reading(self, offset: int) -> Iterator[Any]:
        """A stream that has not passed `offset` yet.

        Its checksum stands at its end, so it is first read through, once in each process.
        """
        key = self, self.location.stat()
        if (unchecked := _unchecked.get()) is None:
            _verify(*key)
        with _lock:
            usable = [pair for pair in _idle if pair[0] == key and pair[1].position <= offset]
            if pair := max(usable, key=lambda pair: pair[1].position, default=None):
                _idle.remove(pair)
        stream = pair[1] if pair else _Unpacked(self)
        if unchecked is not None:
            unchecked[self] = stream
        yield stream
        with _lock:
            _idle[:] = [*_idle, (key, stream)][-_MOST_IDLE:]


@contextmanager
def checked_afterwards() -> Iterator[None]:
    """For a task that reads a stream from start to end. The checksum is then tested in the same pass."""
    unchecked: dict[Any, _Unpacked] = {}
    token = _unchecked.set(unchecked)
    try:
        yield
    finally:
        _unchecked.reset(token)
    for packed, stream in unchecked.items():
        with _lock:
            _idle[:] = [pair for pair in _idle if pair[1] is not stream]
        with blaming(packed.location, "a compressed stream"):
            stream.seek(sys.maxsize)


def gzipped(location: Location) -> Packed | None:
    with location.open() as file:
        return Packed(location, "deflate") if file.read(2) == b"\x1f\x8b" else None


@functools.lru_cache(maxsize=256)
def _verify(packed: Packed, version: Any) -> None:
    if packed.codec in ("deflate", "bzip2", "xz"):
        for _ in _pieces(packed):
            pass


class _Unpacked(io.RawIOBase):
    def __init__(self, packed: Packed) -> None:
        self._packed = packed
        self._rewind()

    def _rewind(self) -> None:
        self._pieces, self._held, self.position = _pieces(self._packed), memoryview(b""), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def _take(self, count: int) -> memoryview:
        self._held = self._held or memoryview(next(filter(None, self._pieces), b""))
        taken, self._held = self._held[:count], self._held[count:]
        self.position += len(taken)
        return taken

    def seek(self, offset: int, whence: int = 0) -> int:
        offset += (0, self.position)[whence]
        if offset < self.position:
            self._rewind()
        while self.position < offset and self._take(offset - self.position):
            pass
        return self.position

    def readinto(self, buffer: Any) -> int:
        target, count = memoryview(buffer).cast("B"), 0
        while count < len(target) and (taken := self._take(len(target) - count)):
            target[count : count + len(taken)] = taken
            count += len(taken)
        return count


def _pieces(packed: Packed) -> Iterator[bytes | bytearray]:
    with packed.location.open() as file:
        stop = file.seek(0, 2) if packed.stop is None else packed.stop
        file.seek(packed.start)
        stored = iter(lambda: file.read(min(_PIECE, stop - file.tell())), b"")
        if packed.codec == "lzw":
            yield from _lzw(stored)
        elif packed.codec == "packbits":
            yield from _packbits(stored)
        elif packed.codec == "text":
            yield from _text(stored)
        else:
            yield from _framed(stored, packed.codec)


def _framed(stored: Iterator[bytes], codec: str) -> Iterator[bytes | bytearray]:
    """Frames follow each other where a tool compressed in parallel."""
    kinds: dict[str, Any] = {"bzip2": bz2.BZ2Decompressor, "xz": lzma.LZMADecompressor}
    data = next(stored, b"")
    while True:
        decoder = kinds[codec]() if codec in kinds else zlib.decompressobj(zlib.MAX_WBITS | 32)
        while not decoder.eof:
            try:
                piece = decoder.decompress(data, _PIECE)
            except (zlib.error, OSError, lzma.LZMAError) as error:
                raise ValueError(
                    f"its compressed data are damaged, or fail their checksum ({error})"
                ) from None
            yield piece
            data = getattr(decoder, "unconsumed_tail", b"")
            if not (piece or data or decoder.eof or (data := next(stored, b""))):
                raise EOFError("its compressed data break off: it is truncated or damaged")
        data = decoder.unused_data + (next(stored, b"") if len(decoder.unused_data) < 3 else b"")
        if not data.startswith((b"\x1f\x8b", b"BZh")):
            return


def _lzw(stored: Iterator[bytes]) -> Iterator[bytes | bytearray]:
    """TIFF's LZW starts afresh at each clear code, so the stretches between them decode alone."""
    import imagecodecs

    widths = np.repeat([9, 10, 11, 12], [254, 512, 1024, 3400])
    ends = np.cumsum(widths)
    held, bit, reach = b"", 9, int(ends[-1]) // 8 + 4
    while True:
        if len(held) - bit // 8 < reach:
            held, bit = held[bit // 8 :] + next(stored, b""), bit if not held else bit % 8
            if not held:
                return
        window, first = held[bit // 8 : bit // 8 + reach], bit % 8
        octets = np.frombuffer(window.ljust(reach, b"\0"), np.uint8).astype(np.int32)
        at, skipped = np.divmod(first + ends - widths, 8)
        triples = octets[at] << 16 | octets[at + 1] << 8 | octets[at + 2]
        codes = triples >> (24 - skipped - widths) & ((1 << widths) - 1)
        last = int(np.argmax((codes == _LZW_CLEAR) | (codes == _LZW_END)))
        is_marked = codes[last] in (_LZW_CLEAR, _LZW_END)
        count = int(ends[last]) if is_marked else 8 * len(window) - first
        bits = int.from_bytes(window.ljust(reach, b"\0")) >> (8 * reach - first - count) & ((1 << count) - 1)
        bits = _LZW_CLEAR << count | (bits | is_marked)  # Setting its last bit turns a clear into an end.
        spare = -(count + 9) % 8
        yield imagecodecs.lzw_decode((bits << spare).to_bytes((count + 9 + spare) // 8))
        if codes[last] != _LZW_CLEAR:
            return
        bit += count


def _text(stored: Iterator[bytes]) -> Iterator[bytes]:
    held = b""
    for data in itertools.chain(stored, [b" "]):
        *words, held = re.split(rb"[\s,]+", held + data)
        yield np.array([float(word) for word in words if word]).tobytes()


def _packbits(stored: Iterator[bytes]) -> Iterator[bytes | bytearray]:
    import imagecodecs

    held = b""
    for data in stored:
        held, at = held + data, 0
        while at < len(held) - 129:
            start, stop = at, min(at + _PIECE // 64, len(held) - 129)
            while at < stop:
                at += held[at] + 2 if held[at] < 128 else 1 + (held[at] > 128)
            yield imagecodecs.packbits_decode(held[start:at])
        held = held[at:]
    yield imagecodecs.packbits_decode(held)
