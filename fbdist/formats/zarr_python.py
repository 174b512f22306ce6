"""Zarr arrays through zarr-python, where tensorstore lacks a codec or a store, or is stricter."""

import asyncio
import warnings
from collections.abc import AsyncIterator, Iterable
from typing import Any

import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from fbdist.files.location import Location


def open_array(location: Location, version: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        if version == 2 and b"imagecodecs_" in (location / ".zarray").read_bytes():
            from imagecodecs.numcodecs import register_codecs

            register_codecs(verbose=False)
        return zarr.open_array(_Folder(location), mode="r", zarr_format=version)


def _fetched(location: Location, span: Any) -> bytes:
    if span is None:
        return location.read_bytes()
    with location.open() as file:
        if isinstance(span, RangeByteRequest):
            file.seek(span.start)
            return file.read(span.end - span.start)
        file.seek(*(span.offset, 0) if isinstance(span, OffsetByteRequest) else (-span.suffix, 2))
        return file.read()


class _Folder(Store):
    """A `Location` as a store that can only be read."""

    supports_writes = supports_deletes = supports_listing = supports_partial_writes = False

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=True)
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Folder) and other.location == self.location

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            return prototype.buffer.from_bytes(
                await asyncio.to_thread(_fetched, self.location / key, byte_range)
            )
        except (FileNotFoundError, NotADirectoryError):
            return None

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return (self.location / key).exists()

    async def set(self, key: str, value: Any) -> None:
        raise NotImplementedError

    async def set_partial_values(self, key_start_values: Any) -> None:
        raise NotImplementedError

    async def delete(self, key: str) -> None:
        raise NotImplementedError

    def list_prefix(self, prefix: str = "") -> AsyncIterator[str]:
        raise NotImplementedError

    list_dir = list = list_prefix
