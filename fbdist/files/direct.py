"""Writing a large local file past the page cache.

Filling fresh pages of the cache costs several times as much processor time as the write itself, and a
file that is larger than the cache gains nothing by it.
"""

import contextlib
import errno
import fcntl
import io
import os

import numpy as np
from numpy.typing import NDArray

from fbdist.files.handles import handle

#: Direct writes take whole, aligned sectors. No usual file system asks for more than this.
_ALIGNMENT, _PIECE_BYTES = 2**12, 2**22
_DIRECT = getattr(os, "O_DIRECT", 0)


class DirectWriter:
    """Writes the first `cached_bytes` as usual. Where direct writes are not to be had, it writes all so."""

    def __init__(self, file: io.FileIO, cached_bytes: int) -> None:
        self._file, self._cached_left, self._held = file, cached_bytes, 0

    @handle
    def _piece(self) -> NDArray[np.uint8]:
        spare = np.empty(_PIECE_BYTES + _ALIGNMENT, np.uint8)
        return spare[-spare.ctypes.data % _ALIGNMENT :][:_PIECE_BYTES]

    def accept(self, data: memoryview) -> None:
        cached, rest = np.split(np.frombuffer(data, np.uint8), [self._cached_left])
        self._send(cached, direct=False)
        self._cached_left -= len(cached)
        while len(rest):
            taken = min(len(rest), _PIECE_BYTES - self._held)
            self._piece[self._held : self._held + taken], rest = rest[:taken], rest[taken:]
            self._held = (self._held + taken) % _PIECE_BYTES
            if not self._held:
                self._send(self._piece, direct=True)

    def finish(self) -> None:
        if self._held:
            whole = self._held - self._held % _ALIGNMENT
            self._send(self._piece[:whole], direct=True)
            self._send(self._piece[whole : self._held], direct=False)

    def _send(self, data: NDArray[np.uint8], direct: bool) -> None:
        while len(data):
            with contextlib.suppress(OSError):
                flags = fcntl.fcntl(self._file, fcntl.F_GETFL)
                fcntl.fcntl(self._file, fcntl.F_SETFL, flags | _DIRECT if direct else flags & ~_DIRECT)
            try:
                data = data[self._file.write(data.data) :]
            except OSError as error:
                if error.errno != errno.EINVAL or not direct:
                    raise
                direct = False
