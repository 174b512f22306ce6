"""One image of a result: an OME-Zarr 0.5 group, written and read a box at a time."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.storage import fresh, outbox
from fbdist.storage.shards import ShardedArray
from fbdist.storage.version import FORMAT_VERSION, check_version

SUFFIX = ".ome.zarr"
_CHUNK_VOXELS = 64**3
#: A larger shard is too much to read as one block.
_BLOCK_BYTES = 2**27


@dataclass(frozen=True)
class Encoding:
    """How a layer's values are stored."""

    dtype: str
    #: A stored number is the value times this.
    unit: float = 1
    #: The length of a leading channel axis, if there is one.
    channels: int | None = None
    #: How values combine: "scalar", "label", "axis" (a direction without sign), "angle" (of such a
    #: direction, in degrees) or "harmonics".
    kind: str = "scalar"

    @property
    def channel_names(self) -> list[str]:
        numbers = range(self.channels or 0)
        if self.kind == "axis":
            return ["xyz"[n % 3] + f"{n // 3 + 1}" * (len(numbers) > 3) for n in numbers]
        return [str(n) for n in numbers]

    @property
    def voxel_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * (self.channels or 1)


@dataclass(eq=False)
class Layer(Reopens):
    """Arrays are (z, y, x), or (channel, z, y, x). Boxes that were never written read as zero."""

    location: Location
    grid: Grid
    encoding: Encoding
    #: Which array of the group: 0, or a coarser level of its pyramid.
    level: int = 0
    #: If zero is stored for "no value": a layer on the same grid, such as the mask or this one itself, that
    #: is nonzero where there is one. Read such a layer with `known`.
    defined_by: "Layer | None" = field(default=None, repr=False)
    #: A box outside which it is all zero, if the plan knows of one.
    extent: Box | None = field(default=None, repr=False)
    #: The shapes of a shard and of a chunk, once known. It spares each worker a request.
    _cut: tuple[Shape, Shape] | None = field(default=None, init=False, repr=False)

    @classmethod
    def open(cls, location: Location) -> "Layer":
        ours = chunked.group_attributes(location)["fbdist"]
        check_version(location, ours["format_version"])
        layer = cls(location, Grid.from_json(ours["grid"]), Encoding(**ours["encoding"]))
        if name := ours.get("defined_by"):
            layer.where(layer if name == layer.name else cls.open(location.parent / (name + SUFFIX)))
        return layer

    def where(self, defined_by: "Layer | None" = None) -> "Layer":
        """Say that it has a value only where that layer, or else this one, is nonzero."""
        self.defined_by = defined_by or self
        return self

    @property
    def with_definition(self) -> list["Layer"]:
        """What `known` reads."""
        return list(dict.fromkeys([self, self.defined_by or self]))

    @property
    def name(self) -> str:
        return self.location.name.removesuffix(SUFFIX)

    @property
    def array_location(self) -> Location:
        return self.location / str(self.level)

    def coarser(self, factor: Shape) -> "Layer":
        """The next level of the pyramid."""
        coarse = Layer(self.location, self.grid.coarsened(factor), self.encoding, self.level + 1)
        coarse.extent = self.extent and self.extent.coarsened(factor)
        return coarse.where() if self.defined_by else coarse

    def levels(self) -> list["Layer"]:
        """This layer and the coarser levels that are stored, finest first."""
        return list(itertools.accumulate(self._stored_factors(), Layer.coarser, initial=self))

    def _stored_factors(self) -> list[Shape]:
        try:
            return [three(f) for f in chunked.group_attributes(self.location)["fbdist"].get("pyramid", [])]
        except FileNotFoundError:
            return []

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.encoding.dtype)

    @property
    def nbytes(self) -> int:
        """Before compression."""
        return self.grid.box.size * self.encoding.voxel_bytes

    @property
    def filled(self) -> Box:
        """The part that may hold values."""
        return self.grid.box.clipped(self.extent or self.grid.box)

    @property
    def _lead(self) -> tuple[int, ...]:
        return () if self.encoding.channels is None else (self.encoding.channels,)

    def create(self, block: Shape, group: Shape = (1, 1, 1)) -> None:
        """Make the empty array, with one object per `group` of blocks."""
        self._cut = Box.of(block).scaled(group).shape, _chunk_of(block, self.encoding.channels or 1)
        shape, shard, chunk = (self._lead + sides for sides in (self.grid.shape, *self._cut))
        chunked.create_array(self.array_location, shape, self.dtype, shard, chunk, "czyx"[-len(shape) :])

    def publish(self, pyramid: Sequence[Shape] | None = None) -> None:
        """Write the group's metadata. Until then, no other tool takes the half-written array for an image.

        `pyramid` has the factor from each finished level to the next. By default it stays as it is.
        """
        pyramid = self._stored_factors() if pyramid is None else pyramid
        lead = self.encoding.channels is not None
        axes = [{"name": "c", "type": "channel"}] * lead
        axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
        datasets = [
            {
                "path": str(level.level),
                "coordinateTransformations": [
                    {"type": "scale", "scale": [1.0] * lead + list(level.grid.voxel_um)},
                    {"type": "translation", "translation": [0.0] * lead + list(level.grid.origin_um)},
                ],
            }
            for level in itertools.accumulate(pyramid, Layer.coarser, initial=self)
        ]
        ome: dict[str, Any] = {
            "version": "0.5",
            "multiscales": [{"name": self.name, "axes": axes, "datasets": datasets}],
        }
        if display := _display(self.name, self.encoding):
            ome["omero"] = {"channels": display}
        ours = {
            "format_version": FORMAT_VERSION,
            "grid": self.grid.to_json(),
            "encoding": vars(self.encoding),
            "pyramid": list(pyramid),
            "defined_by": self.defined_by and self.defined_by.name,
        }
        chunked.write_group(self.location, {"ome": ome, "fbdist": ours})

    @handle
    def array(self) -> Any:
        """The tensorstore array."""
        return chunked.open_array(self.array_location)

    @property
    def stored_block(self) -> Shape:
        """Whole chunks of one object, and all of them unless it is very large.

        It follows the run that wrote the layer, which may not be this one.
        """
        shard, chunk = self._sharded.shard, self._sharded.chunk
        block = list(shard)
        while math.prod(block) > max(_BLOCK_BYTES // self.encoding.voxel_bytes, math.prod(chunk)):
            axis = max((n for n in range(3) if block[n] > chunk[n]), key=block.__getitem__)
            block[axis] = max(n for n in range(chunk[axis], block[axis], chunk[axis]) if shard[axis] % n == 0)
        return three(block)

    @property
    def stored_chunk(self) -> Shape:
        return three(self.array.chunk_layout.read_chunk.shape[-3:])

    def start_read(self, box: Box) -> Any:
        """Begin a `read`. Finish it with `chunked.wait`."""
        return self.array[(..., *box.slices)].read()

    def read(self, box: Box) -> NDArray[Any]:
        """The stored numbers."""
        recent = fresh.recall((self.array_location, box))
        if recent is not None:
            return np.ascontiguousarray(recent, self.dtype)
        return chunked.read(self.array[(..., *box.slices)], self.location)

    def values(self, box: Box) -> NDArray[Any]:
        """The values that the stored numbers stand for."""
        return self.decoded(self.read(box))

    def known(self, box: Box) -> NDArray[Any]:
        """As `values`, with NaN where there is none."""
        values = self.values(box)
        return np.where(self._defined(box, values), values, np.float32("nan")) if self.defined_by else values

    def nonzero_where_known(self, box: Box) -> NDArray[Any]:
        """As `read`, but a true zero is the least number above it, so that zero says "no value" alone."""
        stored = self.read(box)
        if self.defined_by in (None, self):
            return stored
        least = self.dtype.type(np.finfo(self.dtype).tiny if self.dtype.kind == "f" else 1)
        return stored + least * ((stored == 0) & self._defined(box, stored))

    def _defined(self, box: Box, own: NDArray[Any]) -> NDArray[np.bool_]:
        return (self.defined_by.read(box) if self.defined_by and self.defined_by is not self else own) != 0

    def decoded(self, stored: NDArray[Any]) -> NDArray[Any]:
        unit = self.encoding.unit
        return stored if unit == 1 else np.divide(stored, np.float32(unit), dtype=np.float32)

    def write(self, box: Box, stored: NDArray[Any]) -> None:
        """Write whole blocks. Inside `outbox.sending`, they are stored when that ends."""
        fresh.note((self.array_location, box), stored)
        with outbox.sending() as out:
            if out.takes(self._sharded, box):
                out.put(self._sharded, box, stored, self.nbytes >= outbox.BULK_BYTES)
            else:
                chunked.wait(self.array[(..., *box.slices)].write(stored))

    @property
    def _sharded(self) -> ShardedArray:
        if self._cut is None:
            self._cut = three(self.array.chunk_layout.write_chunk.shape[-3:]), self.stored_chunk
        return ShardedArray(self.array_location, self.grid.shape, self._lead, self.dtype, *self._cut)


def _display(name: str, encoding: Encoding) -> list[dict[str, Any]]:
    """Names, colours and contrast for napari and other readers of OME-Zarr, where the range is known."""
    low, high = {"axis": (0, 1), "label": (0, 1), "angle": (-90, 90)}.get(encoding.kind, (0, 1))
    if encoding.kind == "harmonics" or (encoding.kind == "scalar" and encoding.unit < 10**4):
        return []
    high = 180 if encoding.kind == "angle" and encoding.unit == 1 else high
    window = dict(
        zip(("min", "max", "start", "end"), [low * encoding.unit, high * encoding.unit] * 2, strict=True)
    )
    colours = {"x": "FF0000", "y": "00FF00", "z": "0000FF"}
    return [
        {
            "label": each,
            "color": colours.get(each[0], "FFFFFF") if encoding.channels else "FFFFFF",
            "window": window,
            "active": True,
        }
        for each in encoding.channel_names or [name]
    ]


def write_together(box: Box, writes: list[tuple[Layer, NDArray[Any]]]) -> None:
    """Write one block of several layers, with all the requests under way at once."""
    with outbox.sending():
        for layer, stored in writes:
            layer.write(box, stored)


def _chunk_of(block: Shape, channels: int) -> Shape:
    """Divisors of the block's sides that make a chunk of about `_CHUNK_VOXELS`, near to a cube."""
    # Thin blocks get no wider chunks than a block that reads them can use.
    room, sides = min(_CHUNK_VOXELS, block[0] * 256**2) / max(1, channels / 3), [0, 0, 0]
    for done, axis in enumerate(np.argsort(block)):
        ideal = room ** (1 / (3 - done))
        divisors = (n for n in range(1, block[axis] + 1) if block[axis] % n == 0)
        sides[axis] = min(divisors, key=lambda n: abs(math.log(n / ideal)))
        room /= sides[axis]
    return three(sides)
