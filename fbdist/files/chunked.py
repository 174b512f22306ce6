"""Chunked arrays through tensorstore. Every chunk that fbdist reads passes through here."""

import functools
import itertools
import json
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorstore as ts
from numpy.typing import DTypeLike, NDArray

from fbdist.files import failures
from fbdist.files.local import STORE_METADATA
from fbdist.files.location import Location
from fbdist.files.overlap import waiting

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


def read_foreign(view: Any, location: Location) -> NDArray[Any]:
    """Part of somebody else's array. A server that will not list it answers 403 for an absent chunk."""
    try:
        return wait(view.read())
    except (ValueError, failures.StoreError) as error:
        if not _is_forbidden(error) or location.is_listable:
            raise
    layout, domain = view.chunk_layout, view.domain
    axes = zip(
        domain.inclusive_min, domain.exclusive_max, layout.grid_origin, layout.write_chunk.shape, strict=True
    )
    spans = [
        [slice(max(a, low), min(a + side, high)) for a in range(low - (low - origin) % side, high, side)]
        for low, high, origin, side in axes
    ]
    out = np.zeros(view.shape, view.dtype.numpy_dtype)
    out[...] = 0 if view.fill_value is None else view.fill_value
    for part, reading in [(part, view[part].read()) for part in itertools.product(*spans)]:
        try:
            inner = (
                slice(s.start - low, s.stop - low) for s, low in zip(part, domain.inclusive_min, strict=True)
            )
            out[tuple(inner)] = wait(reading)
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


def start_copy(array: Any, target: Any) -> Any:
    """Begin to read an array into a NumPy array, or a part of one. Finish with `wait`."""
    return ts.array(target, context=context(), copy=False, write=True).write(array).commit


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
