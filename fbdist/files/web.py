"""`https://` and `http://`, as a read-only backend of `Location`.

A web server lists no folders. So a folder exists only if it is a Zarr store, and holds only its metadata.
"""

import errno
import functools
import shutil
import tempfile
import urllib.request
from collections.abc import Callable, Iterator
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import IO, Any, TypeVar, cast
from urllib.error import HTTPError
from urllib.parse import quote, urlsplit

from fbdist.errors import InputError
from fbdist.files import failures
from fbdist.files.failures import Transient, persist
from fbdist.files.local import STORE_METADATA, Entry
from fbdist.files.streams import RangeReader

T = TypeVar("T")
_answered: set[str] = set()


def _quoted(url: str) -> str:
    return quote(url, safe=":/%[]")


def _get(url: str, take: Callable[[Any], T], span: tuple[int, int] | None = None) -> T:
    host = urlsplit(url).netloc
    patience = failures.PATIENCE if host in _answered else failures.FIRST_PATIENCE
    timeout = failures.stall_seconds() if host in _answered else 8
    headers = {"Range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}

    def attempt() -> T:
        try:
            with urllib.request.urlopen(
                urllib.request.Request(_quoted(url), None, headers), None, timeout
            ) as reply:
                _answered.add(host)
                return take(reply)
        except HTTPError as error:
            if error.code in (408, 429) or error.code >= 500:
                raise Transient(f"HTTP {error.code}") from None
            if error.code in (403, 404, 410, 416):  # object stores answer 403 for what is absent
                raise FileNotFoundError(errno.ENOENT, f"The server answers HTTP {error.code}", url) from None
            raise InputError(f"{url}: the server answers HTTP {error.code}. Give a public address.") from None
        except (OSError, HTTPException) as error:
            raise Transient(str(error)) from None

    return persist(attempt, url, patience)


def _describe(url: str, reply: Any) -> Entry | None:
    headers = reply.headers
    if headers.get_content_type() == "text/html":  # a page about the folder
        return None
    size = headers.get("Content-Range", "").rpartition("/")[2] or headers.get("Content-Length", "0")
    changed = headers.get("Last-Modified")
    modified = parsedate_to_datetime(changed).timestamp() if changed else 0.0
    return Entry(url.rpartition("/")[2], False, int(size), headers.get("ETag") or changed or "", modified)


def _file(url: str) -> Entry | None:
    try:
        return _get(url, functools.partial(_describe, url), (0, 1))
    except FileNotFoundError:
        return None


def stat(url: str) -> Entry | None:
    if file := _file(url):
        return file
    name = url.rpartition("/")[2]
    return Entry(name, True, 0, "", 0.0) if name not in STORE_METADATA and any(walk(url)) else None


def is_listable(url: str) -> bool:
    return False


def walk(url: str) -> Iterator[Entry]:
    return filter(None, (_file(f"{url}/{name}") for name in STORE_METADATA[:4]))


def files(url: str) -> Iterator[Entry]:
    return filter(None, (_file(f"{url}/{name}") for name in STORE_METADATA))


def entries(url: str) -> list[Entry]:
    return list(walk(url))


def read(url: str) -> bytes:
    return _get(url, lambda reply: reply.read())


def open_for_reading(url: str) -> IO[bytes]:
    def opened(reply: Any) -> IO[bytes]:
        if reply.status == 206:
            size = int(reply.headers["Content-Range"].rpartition("/")[2])
            return cast(IO[bytes], RangeReader(url, size, lambda *span: _get(url, lambda r: r.read(), span)))
        copy = tempfile.NamedTemporaryFile()  # noqa: SIM115  (the server sends only whole files)
        shutil.copyfileobj(reply, copy)
        if reply.length:
            raise Transient("the download broke off")
        copy.seek(0)
        return copy

    return _get(url, opened, (0, 1))


def kvstore(url: str) -> dict[str, Any]:
    return {"driver": "http", "base_url": _quoted(url) + "/"}
