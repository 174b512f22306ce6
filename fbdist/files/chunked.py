"""Chunked arrays through tensorstore. Every chunk that fbdist reads passes through here."""

import functools
import itertools
import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tensorstore as ts
from numpy.typing import DTypeLike, NDArray

from fbdist.files import failures
from fbdist.files.local import STORE_METADATA
from fbdist.files.location import Location
from fbdist.files.overlap import waiting

Slices = tuple[slice, ...]
#: A larger part of a local array is read in rows of chunks, of at least so many bytes and so many at once.
_AT_ONCE_BYTES, _LEAST_ROW_BYTES, _ROWS_AHEAD = 2**24, 2**22, 3
#: What an array that is made here consists of: its folder, its metadata and its objects.
ARRAY_PARTS = r"|zarr\.json|c(/\d+)*"
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM = {"name": "crc32c"}
# LZ4 passes over noisy data at memory speed, and still collapses the zeros of masked voxels.
_LZ4 = {"name": "blosc", "configuration": {"cname": "lz4", "clevel": 1, "shuffle": "noshuffle"}}
_STORE_FAULT = (
    "(?s)UNAVAILABLE|ABORTED|DEADLINE_EXCEEDED|UNAUTHENTICATED"
    "|.*(CURL error|http_response_code|(?i:aws.credentials))"
)


@functools.cache
def context() -> Any:
    """One per process. A worker has one core, so more copying threads would only compete for it."""
    # Without these, a request on a silent connection waits for ever.
    os.environ.setdefault("TENSORSTORE_CURL_LOW_SPEED_TIME_SECONDS", str(failures.stall_seconds()))
    os.environ.setdefault("TENSORSTORE_CURL_LOW_SPEED_LIMIT_BYTES", "1")
    os.environ.setdefault("TENSORSTORE_CURL_CONNECT_TIMEOUT_SECONDS", str(failures.CONNECT_SECONDS))
    if "AWS_CA_BUNDLE" in os.environ:
        os.environ.setdefault("TENSORSTORE_CA_BUNDLE", os.environ["AWS_CA_BUNDLE"])
    retries = {
        "max_retries": 20,
        "initial_delay": f"{failures.FIRST_DELAY}s",
        "max_delay": f"{failures.LONGEST_DELAY}s",
    }
    threads = {"data_copy_concurrency": {"limit": 1}, "file_io_concurrency": {"limit": 4}}
    return ts.Context(threads | {"s3_request_retries": retries, "http_request_retries": retries})


def wait(future: Any) -> Any:
    """The result. A fault of the store, as opposed to one of the data, is raised as a `StoreError`."""
    with waiting():
        try:
            return future.result()
        except (ValueError, OSError, RuntimeError) as error:
            cause = failures.scrubbed(
                str(error).split(" [source locations")[0].split(" [tensorstore_spec")[0]
            )
            if full := re.search(
                "No space left on device|Disk quota exceeded|File too large|QuotaExceeded", cause
            ):
                place = re.search('"(.+?)"', cause)
                raise failures.NoRoom.at(place[1] if place else "output", full[0]) from None
            if re.match(_STORE_FAULT, cause) or re.search("Input/output error|Stale file handle", cause):
                raise failures.StoreError(f"the store failed: {cause:.500}") from None
            raise


def read_in_rows(view: Any) -> NDArray[Any]:
    """A few rows of chunks at a time. One read would hold every chunk that it touches, twice."""
    out, sides = np.empty(view.shape, view.dtype.numpy_dtype), list(view.chunk_layout.read_chunk.shape)
    sides[-1] = 0
    for axis in reversed(range(view.ndim - 1)):
        piece = out.itemsize * math.prod(min(n, side or n) for n, side in zip(out.shape, sides, strict=True))
        sides[axis] *= max(1, _LEAST_ROW_BYTES // max(1, piece))
    copies = []
    for part, inner in _pieces(view, sides):
        target = ts.array(out[inner], context=context(), copy=False, write=True)
        copies.append(target.write(view[part]).commit)
        if len(copies) > _ROWS_AHEAD:
            wait(copies.pop(0))
    for copy in copies:
        wait(copy)
    return out


def read(view: Any, location: Location) -> NDArray[Any]:
    """From a remote store all requests go at once, as each has a long wait."""
    is_large = location.is_local and view.size * view.dtype.numpy_dtype.itemsize > _AT_ONCE_BYTES
    return read_in_rows(view) if is_large else wait(view.read())


def _pieces(view: Any, sides: Sequence[int]) -> Iterator[tuple[Slices, Slices]]:
    """Of a view that is cut on its chunks' grid: as it indexes them, and from its corner. Zero is no cut."""
    lows, highs, spans = view.domain.inclusive_min, view.domain.exclusive_max, []
    for low, high, origin, side in zip(lows, highs, view.chunk_layout.grid_origin, sides, strict=True):
        cuts = range(low - (low - origin) % side + side, high, side) if side else ()
        spans.append([slice(*ends) for ends in itertools.pairwise([low, *cuts, high])])
    for part in itertools.product(*spans):
        yield part, tuple(slice(s.start - low, s.stop - low) for s, low in zip(part, lows, strict=True))


def read_foreign(view: Any, location: Location) -> NDArray[Any]:
    """Part of somebody else's array. A server that will not list it answers 403 for an absent chunk."""
    try:
        return read(view, location)
    except (ValueError, failures.StoreError) as error:
        if not _is_forbidden(error) or location.is_listable:
            raise
    out = np.zeros(view.shape, view.dtype.numpy_dtype)
    out[...] = 0 if view.fill_value is None else view.fill_value
    pieces = _pieces(view, view.chunk_layout.write_chunk.shape)
    for inner, reading in [(inner, view[part].read()) for part, inner in pieces]:
        try:
            out[inner] = wait(reading)
        except (ValueError, failures.StoreError) as error:
            if not _is_forbidden(error):
                raise
    if not _still_answers(location):
        raise failures.StoreError(f"{location}: access to it has been withdrawn. Check the credentials.")
    return out


def _is_forbidden(error: Exception) -> bool:
    return "PERMISSION_DENIED" in str(error) and not re.search(
        "Expired|InvalidAccessKey|Signature", str(error)
    )


def _still_answers(location: Location) -> bool:
    """Asked as the chunks were, so that lapsed credentials do not pass for an empty store."""
    readings = [open_keys(location).read(name) for name in STORE_METADATA]
    with waiting():
        return any(not each.exception() and each.result().state == "value" for each in readings)


def open_array(location: Location, driver: str = "zarr3", **options: Any) -> Any:
    spec = {"driver": driver, "kvstore": location.kvstore(), **options}
    return wait(ts.open(spec, open=True, context=context()))


def open_in_memory(files: dict[str, bytes | None], driver: str, **options: Any) -> Any:
    """An array whose files are at hand. None stands for one that is absent."""
    store = ts.KvStore.open("memory://").result()
    for key, data in files.items():
        store.write(key, data).result()
    return ts.open({"driver": driver, **options}, kvstore=store, open=True).result()


def open_keys(location: Location) -> Any:
    """A folder as a key-value store, for many byte ranges at once."""
    return _keys_of(json.dumps(location.kvstore()))


@functools.lru_cache(maxsize=256)
def _keys_of(spec: str) -> Any:
    return wait(ts.KvStore.open(json.loads(spec), context=context()))


def create_array(
    location: Location,
    shape: Sequence[int],
    dtype: DTypeLike,
    shard: Sequence[int],
    chunk: Sequence[int],
    names: Sequence[str],
    compress: bool = True,
) -> None:
    """An empty Zarr v3 array. A shard is one object with one writer; a chunk is a unit of reading.

    `storage/shards.py` writes these codecs too.
    """
    codecs = [_BYTES, _LZ4, _CHECKSUM] if compress else [_BYTES, _CHECKSUM]
    sharding = {"chunk_shape": list(chunk), "codecs": codecs, "index_codecs": [_BYTES, _CHECKSUM]}
    metadata = {
        "shape": list(shape),
        "data_type": np.dtype(dtype).name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(shard)}},
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        "dimension_names": list(names),
    }
    # Drafted in memory: tensorstore writes metadata only if there is none, so on S3 it would take its own
    # write, repeated after a lost answer, for another's.
    draft = wait(ts.open({"driver": "zarr3", "kvstore": "memory://", "metadata": metadata}, create=True))
    location.delete(only=lambda path: bool(re.fullmatch(ARRAY_PARTS, path)))
    (location / "zarr.json").write_bytes(wait(draft.kvstore.read("zarr.json")).value)


def write_group(location: Location, attributes: dict[str, Any]) -> None:
    (location / "zarr.json").write_json({"zarr_format": 3, "node_type": "group", "attributes": attributes})


def group_attributes(location: Location) -> dict[str, Any]:
    return (location / "zarr.json").read_json()["attributes"]
