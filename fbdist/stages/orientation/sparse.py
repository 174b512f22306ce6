"""Directions that are sampled sparsely, while the mask keeps the scan's resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.methods.field import Field
from fbdist.methods.morphology import any_within
from fbdist.methods.sparse_field import Lattice, SparseField
from fbdist.stages.orientation.directions import ComputedDirections, Directions
from fbdist.stages.orientation.masking import BlockMask, MaskRule
from fbdist.stages.orientation.method import DIRECTIONS, NO_DIRECTION, MaskedMethod, Method
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.tally import Tally

#: For each voxel: the mask, a condition, their combination, and the mask on its way to the store.
_MASK_BYTES = 4


@dataclass(frozen=True)
class SparseMaskedMethod(MaskedMethod):
    """A sample is kept if an allowed voxel is interpolated from it, and it meets the limits on maps."""

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.mask_grid.shape, self.stride)

    def task_bytes(self, block: Shape, copies: int) -> int:
        voxels = self.lattice.voxels_of(Box.of(block)).size
        both = super().task_bytes(block, copies) + _MASK_BYTES * voxels
        if self.rule.regions or any(key.endswith("intensity") for key in self.rule.limits):
            return both
        return both - min(self.method.task_bytes(block), _MASK_BYTES * voxels)  # the scan has gone by then

    def compute(self, box: Box) -> tuple[Field | None, Tally]:
        """The map `mask` covers the scan's voxels under the box."""
        found, tally = self.sparse(self.lattice.voxels_of(box))
        return samples_in(found, box) if found else None, tally

    def sparse(self, voxels: Box) -> tuple[SparseField | None, Tally]:
        lattice, samples = self.lattice, self.lattice.around(voxels)
        served = lattice.served_by(samples)
        mask = self.rule.begin(self.mask_grid, served, voxels)
        field = None if mask.is_empty else self.method.compute(samples, self.rule, mask)
        if field is None:
            return None, mask.tally | {"fibre voxels": 0}
        kept = np.ones(samples.shape, np.bool_)
        if mask.allowed is not None:
            first, reach = lattice.voxels_of(samples).relative_to(served), three(s - 1 for s in self.stride)
            kept = any_within(mask.allowed, reach, first, self.stride)
            mask = BlockMask(mask.left, mask.allowed[voxels.relative_to(served).slices], mask.tally)
        else:
            mask = BlockMask(mask.left, None, mask.tally)
        for condition, holds in self._conditions(field):
            if (holds | ~kept).all():
                mask.count_down_to(mask.left, condition)
            else:
                kept = kept & holds
                mask.require(condition, lattice.nearest(holds, samples, voxels))
        if not kept.all():
            field.keep_only(kept)
        allowed = np.ones(voxels.shape, np.bool_) if mask.allowed is None else mask.allowed
        found = SparseField(lattice, voxels, np.ascontiguousarray(allowed).view(np.uint8), field)
        return found, mask.tally | {"fibre voxels": mask.left}

    def _conditions(self, field: Field) -> list[tuple[str, NDArray[np.bool_]]]:
        found = [
            (f"mask.{key}", self.rule.limits[key].holds(field.maps[name], encoding.unit))
            for name, encoding in self.method.maps.items()
            for key in (f"min_{name}", f"max_{name}")
            if key in self.rule.limits
        ]
        return [*found, (NO_DIRECTION, field.has_fibre())]


def masked(method: Method, rule: MaskRule) -> MaskedMethod:
    source = MaskedMethod(method, rule)
    return source if source.mask_grid == method.grid else SparseMaskedMethod(method, rule)


def samples_in(found: SparseField, box: Box) -> Field:
    part = (..., *box.relative_to(found.samples).slices)
    maps = {name: np.ascontiguousarray(values[part]) for name, values in found.field.maps.items()}
    return Field(np.ascontiguousarray(found.field.directions[part]), maps | {"mask": found.mask})


@dataclass(frozen=True)
class SpreadDirections:
    """Sparse directions as if each voxel of the mask had its own, so that counts are of the scan's voxels."""

    sampled: Directions
    stride: Shape = (1, 1, 1)
    flat: bool = False

    @property
    def grid(self) -> Grid:
        return self.sampled.mask_grid

    @property
    def mask_grid(self) -> Grid:
        return self.grid

    @property
    def block(self) -> Shape:
        return Box.of(self.sampled.block).scaled(self.sampled.stride).shape

    @property
    def maps(self) -> dict[str, Encoding]:
        return self.sampled.maps

    @property
    def layers(self) -> dict[str, Layer]:
        return self.sampled.layers

    @property
    def reads(self) -> Sequence[Item]:
        return [*self.sampled.reads, *([self.layers["mask"]] if self.layers else [])]

    @property
    def settings(self) -> Any:
        return self.sampled.settings

    def sparse(self, box: Box, maps: Sequence[str] = ()) -> tuple[SparseField | None, Tally]:
        """With just these maps."""
        names = [name for name in maps if name in self.maps and name != "mask"]
        if isinstance(self.sampled, ComputedDirections):
            assert isinstance(self.sampled.source, SparseMaskedMethod)
            found, tally = self.sampled.source.sparse(box)
            if found is None:
                return None, tally
            field = Field(found.field.directions, {name: found.field.maps[name] for name in names})
            return replace(found, field=field), tally
        lattice, mask = Lattice(self.grid.shape, self.sampled.stride), self.layers["mask"].read(box)
        stored = self.sampled.field(lattice.around(box), names)[0] if mask.any() else None
        return SparseField(lattice, box, mask, stored) if stored else None, {}

    def field(self, box: Box, maps: Sequence[str] = ()) -> tuple[Field | None, Tally]:
        found, tally = self.sparse(box, maps)
        return found.at_each_voxel() if found else None, tally

    def read(self, box: Box) -> NDArray[np.int16]:
        field = self.field(box)[0]
        return np.zeros((3, *box.shape), np.int16) if field is None else field.directions

    def sparse_bytes(self, block: Shape) -> int:
        samples = Box.of(block).coarsened(self.sampled.stride).grown((1, 1, 1))
        return self.sampled.task_bytes(samples.shape) + bool(self.layers) * 2 * Box.of(block).size

    def task_bytes(self, block: Shape) -> int:
        return self.sparse_bytes(block) + 3 * DIRECTIONS.voxel_bytes * Box.of(block).size


def at_each_voxel(directions: Directions) -> Directions:
    return directions if directions.mask_grid == directions.grid else SpreadDirections(directions)
