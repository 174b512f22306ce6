"""Noting what stages store, finding what has since been lost or corrupted, and making it again."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbdist.engine.stage import BlockStage, Stage, location_of
from fbdist.files import chunked
from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location
from fbdist.runtime.progress import Progress
from fbdist.runtime.protocol import Pool, Task
from fbdist.storage import contents
from fbdist.storage.contents import Contents, Stored
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import Layer
from fbdist.storage.record import DONE, TO_REDO, Record
from fbdist.storage.streamlines import StreamlineStore

#: Larger files are read by a worker, not by the coordinator.
_SMALL_BYTES = 2**23


class _Each:
    """The schedule of one task for each object."""

    def __init__(self, objects: Contents, take: Callable[[str, Any], None]) -> None:
        self._tasks, self._take = (Task(f"reading {item[0]}", item) for item in objects.items()), take

    def next_task(self, worker: int) -> Task | None:
        return next(self._tasks, None)

    def complete(self, task: Task, result: Any) -> None:
        self._take(task.payload[0], result)


@dataclass
class _Summing:
    root: Location

    def process(self, payload: tuple[str, Stored]) -> Stored:
        return Stored(payload[1].size, contents.checksum(self.root / payload[0]))


@dataclass
class _Checking(Reopens):
    root: Location

    @handle
    def _arrays(self) -> dict[str, Any]:
        return {}

    def process(self, payload: tuple[str, Stored]) -> bool:
        return contents.is_intact(self.root, *payload, self._arrays)


def note_contents(
    folder: ResultFolder, record: Record, records: Iterable[Record], pool: Pool, checksum: int | None
) -> None:
    """List what a stage has just stored, and delete what its killed workers left half written."""
    others = [path for other in records for path in other.outputs]
    found = contents.listed(folder.location, record.outputs, others, tidy=True)
    ours = (folder.contents(record.name) or found).keys() - set(record.foreign)  # a repair adds nothing
    found = {path: stored for path, stored in found.items() if path in ours}
    plain = {p: s for p, s in found.items() if not contents.shard_of(p) and not contents.is_metadata(p)}
    if checksum is not None:
        found |= {path: Stored(stored.size, checksum) for path, stored in plain.items()}
        plain = {}
    large, work = {p: s for p, s in plain.items() if s.size > _SMALL_BYTES}, _Summing(folder.location)
    found |= {path: work.process((path, stored)) for path, stored in plain.items() if path not in large}
    if large:
        pool.run(work, _Each(large, found.__setitem__), lambda: len(large))
    folder.save_contents(record.name, found)


def lost_objects(folder: ResultFolder, record: Record) -> dict[str, str]:
    """What a listing shows to be "missing" or "corrupt"."""
    return contents.differences(
        folder.contents(record.name) or {}, contents.listed(folder.location, record.outputs)
    )


def find_damage(
    folder: ResultFolder, record: Record, pool: Pool, progress: Progress
) -> tuple[int, dict[str, str]]:
    """Read all that a stage has stored. Gives the number of objects, and the fault of each bad one."""
    found = contents.listed(folder.location, record.outputs)
    expected = folder.contents(record.name)
    expected = found if expected is None else expected
    faults = contents.differences(expected, found)
    to_read = {path: stored for path, stored in expected.items() if path not in faults}

    def take(path: str, is_intact: bool) -> None:
        progress.advance()
        if not is_intact:
            faults[path] = "corrupt"

    if to_read:
        progress.start(record.name, 0, len(to_read), None)
        try:
            pool.run(_Checking(folder.location), _Each(to_read, take), lambda: progress.total - progress.done)
        finally:
            progress.stop()
    return len(expected), dict(sorted(faults.items()))


def mark_damaged(folder: ResultFolder, record: Record, paths: Iterable[str]) -> None:
    record.mark_damaged(paths)
    folder.save(record)


def schedule_repair(stage: Stage, record: Record, folder: ResultFolder) -> bool:
    """Undo the tasks that wrote the damaged objects. False if that takes the whole stage."""
    published = {f"{folder.relative(location_of(item))}/{contents.METADATA}" for item in stage.writes}
    shards = [path for path in record.damaged if path not in published]  # `finish` writes those again
    if not all(map(contents.shard_of, shards)):
        return False
    tasks = [_writer(stage, folder, path) for path in shards]
    if None in tasks:
        return False
    indices = np.array(tasks, int)
    record.states[indices[record.states[indices] == DONE]] = TO_REDO
    for path in record.damaged:
        (folder / path).delete()  # or whatever writes it might first try to read it
    record.damaged = []
    folder.save(record)
    return True


def _writer(stage: Stage, folder: ResultFolder, path: str) -> int | None:
    array, position = contents.shard_of(path) or ("", ())
    for item in (*stage.writes, *stage.keeps):
        if not location_of(item).holds(folder / array):
            continue
        if isinstance(item, Layer) and isinstance(stage, BlockStage):
            stored, tiling = chunked.open_array(folder / array), stage.tiling_of(item).grouped(stage.group)
            if (stored.shape[-3:], stored.chunk_layout.write_chunk.shape[-3:]) == (
                tiling.shape,
                tiling.block,
            ):
                return int(np.ravel_multi_index(position[-3:], tiling.counts))
        if isinstance(item, StreamlineStore) and array.endswith(("/counts", "/points")):
            return position[0] if chunked.open_array(folder / array).shape[0] == stage.tasks else None
    return None
