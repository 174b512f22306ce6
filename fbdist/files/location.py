"""A file or folder, wherever it is. All file access outside tensorstore goes through here."""

import importlib
import json
import os
import posixpath
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import IO, Any

from fbdist.errors import InputError
from fbdist.files import local
from fbdist.files.local import Entry
from fbdist.files.overlap import waiting
from fbdist.words import printable

#: The module for each scheme. They are imported on first use, as s3fs takes a while.
_BACKENDS = {"s3": "s3", "gs": "s3", "https": "web", "http": "web"}


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL, without a trailing slash."""

    url: str

    @classmethod
    def parse(cls, text: "str | os.PathLike[str]", base: "Location | None" = None) -> "Location":
        """A user's path, taken relative to `base` or else to the working directory."""
        text = os.fspath(text).removeprefix("file://")
        if "://" in text:
            return cls(_checked_url(text))
        text = os.path.expanduser(text)
        if base is not None and not os.path.isabs(text):
            return cls.parse(f"{base.url}/{text}")
        return cls(os.path.abspath(text))

    def __str__(self) -> str:
        """The form for messages: short, if under the working directory."""
        return self.url.removeprefix(os.getcwd() + os.sep)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url.rstrip('/')}/{name}")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return Location(self.url.rpartition("/")[0] or "/")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this location or lies under it."""
        return (other.url + "/").startswith(self.url + "/")

    def really_holds(self, other: "Location") -> bool:
        """As `holds`, but also if a link or a second mount leads there."""
        if self.holds(other) or not (self.is_local and other.is_local):
            return self.holds(other)
        real = Path(os.path.realpath(other.url))
        if not os.path.exists(self.url):
            return real.is_relative_to(os.path.realpath(self.url))
        ways = {real, *real.parents, *Path(os.path.realpath(other.parent.url), other.name).parents}
        return any(way.exists() and way.samefile(self.url) for way in ways)

    @property
    def is_listable(self) -> bool:
        """A web server lists no folders, and a public bucket need not."""
        return self._backend.is_listable(self.url)

    @property
    def _backend(self) -> ModuleType:
        if self.is_local:
            return local
        scheme = self.url.partition("://")[0]
        if scheme not in _BACKENDS:
            raise InputError(f"{self}: {scheme}:// is not supported. Give a path, s3://, gs:// or https://.")
        return importlib.import_module(f"fbdist.files.{_BACKENDS[scheme]}")

    def check_writable(self) -> None:
        if not self.is_local and not self.url.startswith("s3://"):
            raise InputError(f"{self}: can only be read. Write to a local path or to s3://.")

    def check_name(self) -> None:
        """Of a folder of chunks, whose path tensorstore takes as text."""
        if printable(self.url) != self.url:
            raise InputError(
                f"{printable(str(self))}: is not named in UTF-8, as a Zarr store or a result must be. "
                "Rename it, or give a link to it."
            )

    def stat(self) -> Entry | None:
        with waiting():
            return self._backend.stat(self.url)

    def exists(self) -> bool:
        return self.stat() is not None

    def entries(self) -> list[Entry]:
        """What the folder holds, by name. Empty if there is no such folder."""
        with waiting():
            return sorted(self._backend.entries(self.url))

    def walk(self) -> Iterator[Entry]:
        """Every file under the folder, named by its relative path. On S3, a request lists a thousand."""
        return self._backend.walk(self.url)

    def files(self) -> Iterator[Entry]:
        """As `walk`, but in no order, with many requests under way at once."""
        yield from self._backend.files(self.url)

    def identity(self) -> str:
        """A digest that changes when the file, or any file in the folder, does."""
        from fbdist.files import identity

        return identity.of(self)

    def open(self) -> IO[bytes]:
        """A seekable binary file. Wrap slow reads from it in `overlap.waiting()`."""
        with waiting():
            return self._backend.open_for_reading(self.url)

    def read_bytes(self) -> bytes:
        with waiting():
            return self._backend.read(self.url)

    def read_json(self) -> Any:
        return json.loads(self.read_bytes())

    def writing(self, durable: bool = True, bulk: bool = False) -> AbstractContextManager[IO[bytes]]:
        """A file to stream into, without seeking. It appears whole, or not at all.

        `bulk` tells that it is one of many, which together are too large to be worth caching.
        """
        self.check_writable()
        return self._backend.writing(self.url, durable, bulk)

    def write_bytes(self, data: bytes) -> None:
        with waiting(), self.writing() as file:
            file.write(data)

    def write_json(self, value: Any) -> None:
        text = json.dumps(value)  # laying a large value out for people takes fifty times its size
        self.write_bytes((json.dumps(value, indent=1) if len(text) < 2**18 else text).encode() + b"\n")

    def copy_to(self, target: "Location") -> None:
        """Of a file. On one disk the two share their bytes, and in one store the server copies them."""
        target.check_writable()
        with waiting():
            if (self.is_local and target.is_local) or self.url[:5] == target.url[:5] == "s3://":
                self._backend.copy(self.url, target.url)
                return
            with self.open() as source, target.writing(bulk=True) as file:
                shutil.copyfileobj(source, file, 2**23)

    def delete(self, only: Callable[[str], bool] | None = None) -> None:
        """Remove the file, or the folder and all in it, if it exists. No link is followed.

        `only` picks what goes, by its relative path. That of the location itself is empty.
        """
        self.check_writable()
        with waiting():
            self._backend.delete(self.url, only)

    def kvstore(self) -> dict[str, Any]:
        """The folder as a tensorstore key-value store."""
        self.check_name()
        with waiting():
            return self._backend.kvstore(self.url)


def _checked_url(text: str) -> str:
    """URLs are stored in results and shown in messages, so none may carry a secret."""
    scheme, _, rest = text.partition("://")
    host, _, path = rest.partition("/")
    has_password = "@" in host or ("@" in path and not (host.partition(":")[2] or "0").isdecimal())
    if has_password or ("?" in rest and (scheme.startswith("http") or "=" in rest.partition("?")[2])):
        raise InputError(
            f"{scheme}://…: a URL may hold no password, key or query, as it is stored with the result. "
            "Give S3 credentials in the AWS_* variables or a profile."
        )
    return f"{scheme.lower()}://{host}{posixpath.normpath('/' + path.lstrip('/'))}".rstrip("/")


def is_stray(name: str) -> bool:
    """Whether a file is one that a file browser or an interrupted write leaves behind."""
    litter = name.lower() in (".ds_store", "thumbs.db", "desktop.ini")
    return litter or name.startswith("._") or name.endswith((local.PARTIAL, ".__lock"))
