"""The local file system, as a backend of `Location`."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from stat import S_ISDIR
from typing import IO, Any, NamedTuple

from fbdist.files.direct import DirectWriter
from fbdist.files.failures import FULL_DISK, NoRoom
from fbdist.files.overlap import explored
from fbdist.files.streams import sink

#: Ends the name of a file that is still being written.
PARTIAL = ".partial"
#: All that can be found of a folder that cannot be listed.
STORE_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", "attributes.json", "info")
_CACHED_BYTES = 2**26
#: A network file system takes a millisecond to describe a file, so so many threads each ask about so many.
_LOOKERS, _LOOKED_AT = 16, 2000


class Entry(NamedTuple):
    """A file or folder. `version` changes whenever a file's content does."""

    name: str
    is_dir: bool
    size: int
    version: str
    modified: float


def _entry(name: str, path: str) -> Entry | None:
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return Entry(name, S_ISDIR(status.st_mode), status.st_size, str(status.st_mtime_ns), status.st_mtime)


def stat(url: str) -> Entry | None:
    return _entry(os.path.basename(url), url)


def is_listable(url: str) -> bool:
    return True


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


def files(url: str) -> Iterator[Entry]:
    def look(paths: list[str]) -> tuple[list[Entry], list[list[str]]]:
        found, count = [], 0
        while paths and count < _LOOKED_AT:
            path, count = paths.pop(), count + 1
            if (entry := _entry(path[1:], url + path)) and entry.is_dir:
                paths += [f"{path}/{name}" for name in os.listdir(url + path)]
            elif entry:
                found.append(entry)
        step = min(_LOOKED_AT, len(paths) // 4 + 1)
        return found, [paths[n : n + step] for n in range(0, len(paths), step)]

    return explored([""], look, _LOOKERS)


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


def copy(url: str, target: str) -> None:
    """A second name for the same bytes, where the file system can. No file is ever changed in place."""
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    Path(target).unlink(missing_ok=True)
    try:
        os.link(os.path.realpath(url), target)
        _sync_folder(Path(target).parent)
    except OSError:
        with open(url, "rb") as source, writing(target, True, True) as file:
            shutil.copyfileobj(source, file, 2**23)


def delete(url: str, only: Callable[[str], bool] | None = None) -> None:
    if not os.path.isdir(url) or os.path.islink(url):
        if only is None or only(""):
            Path(url).unlink(missing_ok=True)
    elif only is None:
        shutil.rmtree(url)
    else:
        for name in os.listdir(url):
            delete(f"{url}/{name}", lambda inner, name=name: only(f"{name}/{inner}".rstrip("/")))  # type: ignore[misc]
        if only("") and not os.listdir(url):
            os.rmdir(url)


def kvstore(url: str) -> dict[str, Any]:
    return {"driver": "file", "path": url + "/"}
