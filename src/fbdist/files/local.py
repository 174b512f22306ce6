"""The local file system, as a backend of `Location`."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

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


def open_for_reading(url: str) -> IO[bytes]:
    return open(url, "rb")


@contextmanager
def writing(url: str, durable: bool) -> Iterator[IO[bytes]]:
    path = Path(url)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def delete(url: str) -> None:
    if os.path.isdir(url) and not os.path.islink(url):
        shutil.rmtree(url)
    else:
        Path(url).unlink(missing_ok=True)


def kvstore(url: str) -> dict[str, Any]:
    return {"driver": "file", "path": url + "/"}
