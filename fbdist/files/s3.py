"""`s3://` and `gs://`, as a backend of `Location`."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import IO, Any, cast

from fbdist.files.bucket import Bucket, Refused, bucket_of
from fbdist.files.failures import StoreError
from fbdist.files.local import Entry
from fbdist.files.streams import RangeReader, sink

#: An upload may have 10,000 parts, so parts grow by their first size after every 500.
_PART_BYTES, _MOST_PART_BYTES = 8 * 2**20, 32 * 2**20
_PAGE = 1000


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
    _, page = next(_pages(url, 1))
    return Entry(name, True, 0, "", 0.0) if page.get("Contents") or not key else None


def entries(url: str) -> list[Entry]:
    found = []
    for prefix, page in _pages(url, Delimiter="/"):
        folders = [item["Prefix"].removeprefix(prefix)[:-1] for item in page.get("CommonPrefixes", [])]
        found += _files_of(prefix, page) + [Entry(name, True, 0, "", 0.0) for name in folders if name]
    return found


def walk(url: str) -> Iterator[Entry]:
    for prefix, page in _pages(url):
        yield from _files_of(prefix, page)


def read(url: str, start: int | None = None, stop: int | None = None) -> bytes:
    bucket, key = bucket_of(url)
    return bucket.ask(url, lambda: bucket.files.cat_file(f"{bucket.name}/{key}", start=start, end=stop))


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
    return {"ContentType": "text/html; charset=utf-8"} if key.endswith(".html") else {}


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


def delete(url: str) -> None:
    bucket, key = bucket_of(url)
    keys = (item["Key"] for _, page in _pages(url) for item in page.get("Contents", []))
    while objects := [{"Key": key} for key in itertools.islice(keys, _PAGE)]:
        answer = bucket.call(url, "delete_objects", Delete={"Objects": objects, "Quiet": True})
        for failed in answer.get("Errors", []):
            bucket.call(url, "delete_object", Key=failed["Key"])
    if key:
        with contextlib.suppress(FileNotFoundError):
            bucket.call(url, "delete_object", Key=key)


def kvstore(url: str) -> dict[str, Any]:
    bucket, key = bucket_of(url)
    return bucket.kvstore(key)
