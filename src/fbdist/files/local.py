"""The local file system, as a backend of `Location`."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from fbdist.files.failures import FULL_DISK, NoRoom
from fbdist.files.streams import sink

#: Ends the name of a file that is still being written.
PARTIAL = ".partial"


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
def writing(url: str, durable: bool) -> Iterator[IO[bytes]]:
    path = Path(url)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield sink(file.write)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException as error:
        with suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError) and error.errno in FULL_DISK:
            raise NoRoom.at(url, error.strerror) from None
        raise


def uncache(url: str) -> None:
    """Give a written file's pages back to the system, for the next file to reuse."""
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError), open(url, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def delete(url: str) -> None:
    if os.path.isdir(url) and not os.path.islink(url):
        shutil.rmtree(url)
    else:
        Path(url).unlink(missing_ok=True)


def kvstore(url: str) -> dict[str, Any]:
    return {"driver": "file", "path": url + "/"}
