"""A folder inside a zip file, as far as a reader of chunked stores needs one."""

import functools
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

from fbdist.files.local import Entry
from fbdist.files.location import Location


@dataclass(frozen=True)
class InArchive(Location):
    """Its `url` is the archive's, and then the path inside."""

    archive: Location
    #: The archive's size and version, when it was opened.
    version: Any

    @classmethod
    def root(cls, archive: Location) -> "InArchive":
        entry = archive.stat()
        return cls(archive.url, archive, entry and (entry.size, entry.version))

    def __truediv__(self, name: str) -> "InArchive":
        return InArchive(f"{self.url}/{name}", self.archive, self.version)

    @property
    def parent(self) -> "InArchive":
        return InArchive(self.url.rpartition("/")[0], self.archive, self.version) if self._inside else self

    @property
    def _inside(self) -> str:
        return self.url[len(self.archive.url) + 1 :]

    @property
    def _zip(self) -> zipfile.ZipFile:
        return _opened(self.archive, self.version)

    @property
    def is_listable(self) -> bool:
        return True

    def stat(self) -> Entry | None:
        if info := self._zip.NameToInfo.get(self._inside):
            return Entry(self.name, False, info.file_size, str(info.CRC), 0)
        is_folder = not self.name.startswith(".z") and self.name != "zarr.json" and any(self.walk())
        return Entry(self.name, True, 0, "", 0) if is_folder else None

    def walk(self) -> Iterator[Entry]:
        prefix = self._inside and f"{self._inside}/"
        for info in self._zip.filelist:
            if info.filename.startswith(prefix) and not (
                info.is_dir() or info.filename.startswith("__MACOSX")
            ):
                yield Entry(info.filename[len(prefix) :], False, info.file_size, str(info.CRC), 0)

    files = walk

    def entries(self) -> list[Entry]:
        return sorted({Entry(e.name.partition("/")[0], "/" in e.name, 0, "", 0) for e in self.walk()})

    def read_bytes(self) -> bytes:
        if self._inside not in self._zip.NameToInfo:
            raise FileNotFoundError(self.url)
        return self._zip.read(self._inside)

    def open(self) -> IO[bytes]:
        if (info := self._zip.NameToInfo.get(self._inside)) is None:
            raise FileNotFoundError(self.url)
        _verify(self)
        return self._zip.open(info)

    def identity(self) -> str:
        return f"{self.archive.identity()} {self._inside}"


@functools.lru_cache(maxsize=8)
def _opened(archive: Location, version: Any) -> zipfile.ZipFile:
    return zipfile.ZipFile(archive.open())


@functools.lru_cache(maxsize=4096)
def _verify(member: InArchive) -> None:
    """Its checksum is tested only by a read to its end."""
    with member._zip.open(member._inside) as file:
        while file.read(2**20):
            pass
