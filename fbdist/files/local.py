"""The local file system, as a backend of `Location`."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from fbdist.files.direct import DirectWriter
from fbdist.files.failures import FULL_DISK, NoRoom
from fbdist.files.streams import sink

#: Ends the name of a file that is still being written.
PARTIAL = ".partial"
_CACHED_BYTES = 2**26


class Entry(NamedTuple):
    """A file or folder. `version` changes whenever a file's content does."""

    name: str
    is_dir: bool
    size: int
    version: str
    modified: float


def _entry(name: str, path: Path) -> Entry:
    status = path.stat()
    return Entry(name, path.is_dir(), status.st_size, str(status.st_mtime_ns), status.st_mtime)


def stat(url: str) -> Entry | None:
    try:
        return _entry(Path(url).name, Path(url))
    except (FileNotFoundError, NotADirectoryError):
        return None


def entries(url: str) -> list[Entry]:
    names = os.listdir(url) if os.path.isdir(url) else []
    return [entry for name in names if (entry := stat(os.path.join(url, name)))]


def walk(url: str) -> Iterator[Entry]:
    for entry in sorted(entries(url)):
        if entry.is_dir:
            inner = walk(os.path.join(url, entry.name))
            yield from (file._replace(name=f"{entry.name}/{file.name}") for file in inner)
        else:
            yield entry


def read(url: str) -> bytes:
    return Path(url).read_bytes()


def open_for_reading(url: str) -> IO[bytes]:
    return open(url, "rb")


@contextmanager
def writing(url: str, durable: bool, bulk: bool) -> Iterator[IO[bytes]]:
    path = Path(url)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb", buffering=0) as file:
            writer = DirectWriter(file, 0 if bulk else _CACHED_BYTES)
            yield sink(writer.accept)
            writer.finish()
            if durable:
                os.fsync(file.fileno())
        partial.replace(path)
        if durable:
            _sync_folder(path.parent)
    except BaseException as error:
        with suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError) and error.errno in FULL_DISK:
            raise NoRoom.at(url, error.strerror) from None
        raise


def _sync_folder(path: Path) -> None:
    """Make a new name last through a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def delete(url: str) -> None:
    if os.path.isdir(url) and not os.path.islink(url):
        shutil.rmtree(url)
    else:
        Path(url).unlink(missing_ok=True)


def kvstore(url: str) -> dict[str, Any]:
    return {"driver": "file", "path": url + "/"}
