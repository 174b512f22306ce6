"""The shards that a task is writing. They go out in the background, and all are stored when it ends."""

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from typing import IO, Any

from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.files.location import Location
from fbdist.files.overlap import in_background, waiting
from fbdist.geometry.box import Box
from fbdist.storage.shards import Bytes, ShardedArray, ShardEncoder

#: An array of this size would only push other things out of the page cache.
BULK_BYTES = 2**30
_task = threading.local()


class _Stream:
    """One shard. It appears whole when it is closed, or not at all."""

    def __init__(self, array: ShardedArray, shard: Box, bulk: bool) -> None:
        self.encoder, self._bulk = ShardEncoder(array, shard), bulk
        self._location = array.location / array.key(shard)
        self._exits, self._file = contextlib.ExitStack(), list[IO[bytes]]()
        self.sending: Future[None] | None = None

    def send(self, data: Bytes, last: bool) -> None:
        """Waits for the bytes before, so that at most one block's are under way."""
        if self.sending:
            chunked.wait(self.sending)
        if self.encoder.size:
            self.sending = in_background(lambda: self._write(data, last))

    def _write(self, data: Bytes, last: bool) -> None:
        with self._exits as exits:
            if not self._file:
                self._file.append(exits.enter_context(self._location.writing(bulk=self._bulk)))
            self._file[0].write(data.data)
            if not last:
                self._exits = exits.pop_all()

    def abandon(self, error: BaseException) -> None:
        if self.sending and isinstance(error, Exception):  # an interrupt does not wait for a slow store
            with waiting():
                self.sending.exception()
        self._exits.__exit__(type(error), error, None)


class Outbox:
    def __init__(self, gathers: bool) -> None:
        self._gathers = gathers
        self._open: dict[tuple[Location, Box], _Stream] = {}
        self._closing: list[_Stream] = []
        self._uploads: list[Any] = []

    def takes(self, array: ShardedArray, box: Box) -> bool:
        return array.in_whole_chunks(box) and (self._gathers or box == array.shard_at(box))

    def put(self, array: ShardedArray, box: Box, stored: NDArray[Any], bulk: bool) -> None:
        shard = array.shard_at(box)
        stream = self._open.get((array.location, shard)) or _Stream(array, shard, bulk)
        data = stream.encoder.encoded(box, stored, last=box == shard)
        if box != shard:
            self._open[array.location, shard] = stream
            stream.send(data, last=False)
        elif array.location.is_local:
            self._closing.append(stream)
            stream.send(data, last=True)
        elif stream.encoder.size:
            self._uploads.append(chunked.open_keys(array.location).write(array.key(shard), data.tobytes()))

    def close(self) -> None:
        for stream in self._open.values():
            stream.send(stream.encoder.ending(), last=True)
        sending = [stream.sending for stream in (*self._open.values(), *self._closing) if stream.sending]
        for future in sending + self._uploads:
            chunked.wait(future)

    def abandon(self, error: BaseException) -> None:
        for stream in (*self._open.values(), *self._closing):
            stream.abandon(error)


@contextlib.contextmanager
def sending(gathers: bool = False) -> Iterator[Outbox]:
    """Inside another such block, this is that one's outbox.

    With `gathers` a shard may come in parts. The task must then be the only one to write to it.
    """
    if outer := getattr(_task, "outbox", None):
        yield outer
        return
    _task.outbox = outbox = Outbox(gathers)
    try:
        yield outbox
        outbox.close()
    except BaseException as error:
        outbox.abandon(error)
        raise
    finally:
        _task.outbox = None
