"""`s3://` and `gs://`, as a backend of `Location`."""

import contextlib
import errno
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import IO, Any, cast

from fbdist.files.bucket import BadCredentials, Bucket, Refused, Unsupported, bucket_of
from fbdist.files.failures import StoreError
from fbdist.files.local import STORE_METADATA, Entry
from fbdist.files.overlap import explored, side_by_side
from fbdist.files.streams import RangeReader, sink

#: An upload may have 10,000 parts, so parts grow by their first size after every 500.
_PART_BYTES, _MOST_PART_BYTES = 8 * 2**20, 32 * 2**20
_PAGE = 1000
_WEB_TYPES = {
    "html": "text/html; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "css": "text/css",
    "wasm": "application/wasm",
}
#: A listing of more pages is cut into ranges of keys, of which so many are listed at once.
_PAGES_IN_TURN, _LISTERS = 3, 16
#: S3 copies no larger object in one request.
_MOST_COPIED_BYTES = 2**32


def _file(name: str, size: int, description: dict[str, Any]) -> Entry:
    return Entry(name, False, size, description["ETag"].strip('"'), description["LastModified"].timestamp())


def _pages(url: str, most: int = _PAGE, **options: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    bucket, key = bucket_of(url)
    prefix = key and key + "/"
    while True:
        page = bucket.call(url, "list_objects_v2", Prefix=prefix, MaxKeys=most, **options)
        yield prefix, page
        if not page.get("IsTruncated"):
            return
        options["ContinuationToken"] = page["NextContinuationToken"]


def _files_of(prefix: str, page: dict[str, Any]) -> list[Entry]:
    # A key that ends in a slash is how web consoles mark a folder.
    items = [item for item in page.get("Contents", []) if not item["Key"].endswith("/")]
    return [_file(item["Key"].removeprefix(prefix), item["Size"], item) for item in items]


def stat(url: str) -> Entry | None:
    (bucket, key), name = bucket_of(url), url.rpartition("/")[2]
    if key:
        with contextlib.suppress(FileNotFoundError, Refused):
            head = bucket.call(url, "head_object", Key=key)
            return _file(name, head["ContentLength"], head)
    try:
        _, page = next(_pages(url, 1))
    except BadCredentials:
        raise
    except Refused:
        if bucket.lists:
            raise
        return Entry(name, True, 0, "", 0.0) if name not in STORE_METADATA and _metadata(url) else None
    return Entry(name, True, 0, "", 0.0) if page.get("Contents") or not key else None


def is_listable(url: str) -> bool:
    return bucket_of(url)[0].lists or _lists(bucket_of(url)[0], url)


@functools.lru_cache(maxsize=256)
def _lists(bucket: Bucket, url: str) -> bool:
    """A policy may allow it under some prefixes only."""
    with contextlib.suppress(Refused):
        return bool(next(_pages(url, 1)))
    return False


def _metadata(url: str) -> list[Entry]:
    return list(filter(None, side_by_side(stat, [f"{url}/{name}" for name in STORE_METADATA])))


def entries(url: str) -> list[Entry]:
    if not is_listable(url) and (metadata := _metadata(url)):
        return metadata
    found = []
    for prefix, page in _pages(url, Delimiter="/"):
        folders = [item["Prefix"].removeprefix(prefix)[:-1] for item in page.get("CommonPrefixes", [])]
        found += _files_of(prefix, page) + [Entry(name, True, 0, "", 0.0) for name in folders if name]
    return found


def walk(url: str) -> Iterator[Entry]:
    if not is_listable(url):
        yield from entries(url)
        return
    for prefix, page in _pages(url):
        yield from _files_of(prefix, page)


def files(url: str) -> Iterator[Entry]:
    def look(span: tuple[str, str | None, int]) -> tuple[list[Entry], list[tuple[str, str | None, int]]]:
        """The next page of the names after the first, up to the second."""
        after, last, pages = span
        start: dict[str, Any] = {"StartAfter": f"{key}/{after}".lstrip("/")} if after else {}
        prefix, page = next(_pages(url, **start))
        found = [file for file in _files_of(prefix, page) if last is None or file.name <= last]
        reached = page["Contents"][-1]["Key"].removeprefix(prefix) if page.get("Contents") else after
        if not page.get("IsTruncated") or (last is not None and reached >= last):
            return found, []
        cuts = _cuts(reached) if pages + 1 == _PAGES_IN_TURN else []
        return found, [(a, b, pages + 1) for a, b in zip([reached, *cuts], [*cuts, last], strict=True)]

    key = bucket_of(url)[1]
    return explored(("", None, 0), look, _LISTERS) if is_listable(url) else walk(url)


def _cuts(name: str) -> list[str]:
    """Later names that share out a store's chunks, whose names go on with a number, as in c/12/0/7."""
    start = re.match(r"(.*?[/.])??(?=\d+[/.-])", name)
    return [cut for n in range(10, 100) if (cut := f"{start[0]}{n}") > name] if start else []


def read(url: str, start: int | None = None, stop: int | None = None) -> bytes:
    bucket, key = bucket_of(url)
    try:
        return bucket.ask(url, lambda: bucket.files.cat_file(f"{bucket.name}/{key}", start=start, end=stop))
    except Refused as refusal:
        if bucket.lists or isinstance(refusal, BadCredentials):
            raise
        raise FileNotFoundError(errno.ENOENT, "It is absent, or access is denied", url) from None


def open_for_reading(url: str) -> IO[bytes]:
    bucket, key = bucket_of(url)
    size = bucket.call(url, "head_object", Key=key)["ContentLength"]
    return cast(IO[bytes], RangeReader(url, size, lambda start, stop: read(url, start, stop)))


class _Upload:
    """One request for a small file, and a multipart upload for a large one."""

    def __init__(self, url: str, bucket: Bucket, key: str) -> None:
        self._url, self._bucket, self._key = url, bucket, key
        self._held, self._unit = bytearray(), 0
        self._parts: list[dict[str, Any]] = []
        self._id: str | None = None

    def _call(self, method: str, **arguments: Any) -> Any:
        return self._bucket.call(self._url, method, Key=self._key, **arguments)

    def accept(self, data: memoryview) -> None:
        # A writer of large pieces gets large parts, and so waits for fewer answers.
        self._unit = self._unit or min(max(_PART_BYTES, len(data)), _MOST_PART_BYTES)
        while len(data) >= (room := self._unit * (1 + len(self._parts) // 500) - len(self._held)):
            self._held += data[:room]
            data = data[room:]
            self._send_part()
        self._held += data

    def _send_part(self) -> None:
        self._id = self._id or self._call("create_multipart_upload")["UploadId"]
        number = len(self._parts) + 1
        sent = self._call("upload_part", UploadId=self._id, PartNumber=number, Body=bytes(self._held))
        self._parts.append({"PartNumber": number, "ETag": sent["ETag"]})
        self._held.clear()

    def copy_part(self, source: dict[str, str], start: int, stop: int) -> None:
        self._id = self._id or self._call("create_multipart_upload")["UploadId"]
        part = {"PartNumber": len(self._parts) + 1}
        span = {"CopySource": source, "CopySourceRange": f"bytes={start}-{stop - 1}"}
        sent = self._call("upload_part_copy", UploadId=self._id, **part, **span)
        self._parts.append(part | {"ETag": sent["CopyPartResult"]["ETag"]})

    def commit(self, size: int) -> None:
        if self._id is None:
            self._call("put_object", Body=bytes(self._held), **_content_type(self._key))
            return
        if self._held:
            self._send_part()
        try:
            self._call("complete_multipart_upload", UploadId=self._id, MultipartUpload={"Parts": self._parts})
        except FileNotFoundError:  # an earlier attempt may have succeeded, and its answer been lost
            if (entry := stat(self._url)) is None or entry.size != size:
                raise StoreError(f"{self._url}: the server lost its upload. Run again.") from None

    def abort(self) -> None:
        if self._id:
            with contextlib.suppress(Exception):
                arguments = {"Bucket": self._bucket.name, "Key": self._key, "UploadId": self._id}
                self._bucket.files.call_s3("abort_multipart_upload", timeout=5, **arguments)


def _content_type(key: str) -> dict[str, str]:
    """So that a browser shows a report, and does not download it."""
    kind = _WEB_TYPES.get(key.rpartition(".")[2])
    return {"ContentType": kind} if kind else {}


@contextlib.contextmanager
def writing(url: str, durable: bool, bulk: bool) -> Iterator[IO[bytes]]:
    upload = _Upload(url, *bucket_of(url))
    file = sink(upload.accept)
    try:
        yield file
        upload.commit(file.tell())
    except BaseException:
        upload.abort()
        raise


def copy(url: str, target: str) -> None:
    (bucket, key), (other, name) = bucket_of(url), bucket_of(target)
    size, source = (
        bucket.call(url, "head_object", Key=key)["ContentLength"],
        {"Bucket": bucket.name, "Key": key},
    )
    if size <= _MOST_COPIED_BYTES:
        other.call(target, "copy_object", Key=name, CopySource=source)
        return
    upload = _Upload(target, other, name)
    try:
        for start in range(0, size, _MOST_COPIED_BYTES):
            upload.copy_part(source, start, min(start + _MOST_COPIED_BYTES, size))
        upload.commit(size)
    except BaseException:
        upload.abort()
        raise


def delete(url: str, only: Callable[[str], bool] | None = None) -> None:
    bucket, key = bucket_of(url)
    listed = ((prefix, item["Key"]) for prefix, page in _pages(url) for item in page.get("Contents", []))
    keys = (key for prefix, key in listed if only is None or only(key.removeprefix(prefix).rstrip("/")))
    while left := list(itertools.islice(keys, _PAGE)):
        if bucket.deletes_in_bulk:
            try:
                objects = [{"Key": key} for key in left]
                answer = bucket.call(url, "delete_objects", Delete={"Objects": objects, "Quiet": True})
                left = [failed["Key"] for failed in answer.get("Errors", [])]
            except (Unsupported, Refused, FileNotFoundError):  # Google has no such request
                bucket.deletes_in_bulk = False
        side_by_side(lambda key: _delete_object(bucket, url, key), left, _LISTERS)
    if key and (only is None or only("")):
        _delete_object(bucket, url, key)


def _delete_object(bucket: Bucket, url: str, key: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        bucket.call(url, "delete_object", Key=key)


def kvstore(url: str) -> dict[str, Any]:
    bucket, key = bucket_of(url)
    return bucket.kvstore(key)
