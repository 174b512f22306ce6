"""Named values of each streamline of a store, with the same one row per batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location
from fbdist.storage.streamlines import BATCH_SEEDS, StreamlineStore
from fbdist.storage.version import FORMAT_VERSION, check_version


@dataclass(eq=False)
class StreamlineValues(Reopens):
    """An array (batch, name, streamline). It lies in the result as `values/<store>.<kind>.zarr`."""

    store: StreamlineStore
    kind: str
    names: Sequence[str]

    @classmethod
    def among(cls, store: StreamlineStore, paths: list[str]) -> dict[str, "StreamlineValues"]:
        """By kind, those of a store that are among some paths relative to its result."""
        found = {}
        for path in sorted(paths):
            if path.startswith(f"values/{store.name}."):
                ours = chunked.group_attributes(store.location.parent / path)["fbdist"]
                check_version(store.location.parent / path, ours["format_version"])
                found[ours["kind"]] = cls(store, ours["kind"], ours["names"])
        return found

    @property
    def location(self) -> Location:
        return self.store.location.parent / f"values/{self.store.name}.{self.kind}.zarr"

    def create(self, batches: int, dtype: str) -> None:
        shape, axes = (batches, len(self.names), BATCH_SEEDS), ["batch", "name", "streamline"]
        chunked.create_array(self.location / "0", shape, dtype, (1, *shape[1:]), (1, 1, BATCH_SEEDS), axes)

    def publish(self) -> None:
        ours = {"format_version": FORMAT_VERSION, "kind": self.kind, "names": list(self.names)}
        chunked.write_group(self.location, {"fbdist": ours})

    @handle
    def _array(self) -> Any:
        return chunked.open_array(self.location / "0")

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._array.dtype.numpy_dtype

    def write(self, batch: int, values: NDArray[Any]) -> None:
        """All the values (name, streamline) of a batch."""
        chunked.wait(self._array[batch, :, : values.shape[1]].write(values.astype(self.dtype)))

    def read(self, batch: int, name: str) -> NDArray[Any]:
        count = self.store.totals[batch, 0]
        return chunked.wait(self._array[batch, self.names.index(name), :count].read())
