"""Directions and their maps, by whichever method. Everything after this stage serves all modalities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.methods.field import DIRECTION_UNIT, Field
from fbdist.stages.analysis.presence import plan_region_checks
from fbdist.stages.masking import BlockMask, MaskRule, plan_mask, removals
from fbdist.stages.plan import Plan
from fbdist.stages.stage import BlockStage, Item
from fbdist.storage.layer import Encoding, Layer, write_together
from fbdist.storage.tally import Tally

DIRECTIONS = Encoding("int16", DIRECTION_UNIT, channels=3, kind="axis")
MASK = Encoding("uint8", kind="label")


class Method(Protocol):
    """A modality's way from its input to directions."""

    #: Of the directions.
    grid: Grid
    maps: dict[str, Encoding]
    #: How far beyond a block it reads, in voxels of `grid`.
    halo: Shape
    #: Whether sections are independent, so that a block should be one section thick.
    flat: bool
    reads: Sequence[Item]
    settings: Any

    def task_bytes(self, block: Shape) -> int:
        """The memory that it takes for a block, beside the field that it returns."""

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        """The field of a box. It narrows `mask` by what only it sees, and gives None if nothing is left."""


@dataclass(frozen=True)
class MaskedMethod:
    method: Method
    rule: MaskRule

    @property
    def reads(self) -> Sequence[Item]:
        return [*self.method.reads, *self.rule.reads]

    @property
    def settings(self) -> Any:
        return {"method": self.method.settings, "mask": self.rule.settings}

    def compute(self, box: Box) -> tuple[Field | None, Tally]:
        """The masked field, with the map `mask`. None stands for a field that is all zero."""
        mask = self.rule.begin(self.method.grid, box)
        field = self.method.compute(box, self.rule, mask) if mask.left else None
        if field is not None:
            for name, encoding in self.method.maps.items():
                self.rule.limit(mask, name, field.maps[name], encoding.unit)
            if mask.allowed is not None and mask.left < box.size:
                field.keep_only(mask.allowed)
            field.maps["mask"] = field.has_fibre().view(np.uint8)
            mask.count_down_to(int(np.count_nonzero(field.maps["mask"])), "having no direction")
        return field, mask.tally | {"fibre voxels": mask.left}


class Directions(Protocol):
    """Stored directions (3, z, y, x), for the stages that summarise them."""

    @property
    def grid(self) -> Grid: ...

    @property
    def flat(self) -> bool:
        """Whether a block should be as thin as it can be."""

    @property
    def maps(self) -> dict[str, Encoding]: ...

    @property
    def reads(self) -> Sequence[Item]: ...

    @property
    def settings(self) -> Any: ...

    def read(self, box: Box) -> NDArray[np.int16]: ...

    def field(self, box: Box, maps: Sequence[str] = ()) -> tuple[Field | None, Tally]:
        """With at least these maps, or None if all zero. The tally is empty for a stored field."""

    def task_bytes(self, block: Shape) -> int: ...


@dataclass(frozen=True)
class StoredDirections:
    layer: Layer
    map_layers: Sequence[Layer] = ()
    flat: bool = False
    settings: None = None

    @property
    def grid(self) -> Grid:
        return self.layer.grid

    @property
    def maps(self) -> dict[str, Encoding]:
        return {layer.name: layer.encoding for layer in self.map_layers}

    @property
    def reads(self) -> Sequence[Item]:
        return [self.layer]

    def read(self, box: Box) -> NDArray[np.int16]:
        return self.layer.read(box)

    def field(self, box: Box, maps: Sequence[str] = ()) -> tuple[Field | None, Tally]:
        return Field(self.read(box), {m.name: m.read(box) for m in self.map_layers if m.name in maps}), {}

    def task_bytes(self, block: Shape) -> int:
        return 3 * Box.of(block).size * DIRECTIONS.voxel_bytes


@dataclass(frozen=True)
class ComputedDirections:
    """Directions that are found anew by each stage that needs them, and never stored."""

    source: MaskedMethod

    @property
    def grid(self) -> Grid:
        return self.source.method.grid

    @property
    def flat(self) -> bool:
        return self.source.method.flat

    @property
    def maps(self) -> dict[str, Encoding]:
        return self.source.method.maps

    @property
    def reads(self) -> Sequence[Item]:
        return self.source.reads

    @property
    def settings(self) -> Any:
        return self.source.settings

    def read(self, box: Box) -> NDArray[np.int16]:
        field = self.field(box)[0]
        return np.zeros((3, *box.shape), np.int16) if field is None else field.directions

    def field(self, box: Box, maps: Sequence[str] = ()) -> tuple[Field | None, Tally]:
        return self.source.compute(box)

    def task_bytes(self, block: Shape) -> int:
        stored = sum(encoding.voxel_bytes for encoding in (DIRECTIONS, MASK, *self.maps.values()))
        return self.source.method.task_bytes(block) + 2 * stored * Box.of(block).size


class Orient(BlockStage):
    name = "orientation"

    def __init__(self, plan: Plan, source: MaskedMethod) -> None:
        method, self.source = source.method, source
        self.directions = plan.folder.layer("directions", method.grid, DIRECTIONS)
        self.maps = [
            plan.folder.layer(name, method.grid, e) for name, e in (method.maps | {"mask": MASK}).items()
        ]
        self.reads, self.writes, self.settings = source.reads, [self.directions, *self.maps], source.settings
        self.tiling = plan.tiling(method.grid.shape, self._task_bytes, _block_unit(plan, method), method.flat)
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        # The field, and its copies as encoded chunks and as a shard.
        stored = sum(layer.encoding.voxel_bytes for layer in (self.directions, *self.maps))
        return self.source.method.task_bytes(block) + 3 * stored * Box.of(block).size

    def process_block(self, box: Box) -> Tally:
        field, tally = self.source.compute(box)
        if field is not None:
            maps = [(layer, field.maps[layer.name]) for layer in self.maps]
            write_together(box, [(self.directions, field.directions), *maps])
        return tally

    def findings(self, tally: Tally) -> list[str]:
        return fibre_findings(tally, self.directions.grid)

    def warnings(self, tally: Tally) -> list[str]:
        return fibre_warnings(tally, self.directions.grid)


def fibre_findings(tally: Tally, grid: Grid) -> list[str]:
    voxels, fibre = grid.box.size, tally["fibre voxels"]
    counted = f"{fibre:,} of {voxels:,} voxels ({fibre / voxels:.1%}) have a direction"
    return ["; ".join(filter(None, [counted, removals(tally, voxels)]))]


def fibre_warnings(tally: Tally, grid: Grid) -> list[str]:
    if tally["fibre voxels"]:
        return []
    return [
        f"No voxel is left: {removals(tally, grid.box.size)}. Loosen the condition that removed the most."
    ]


def in_plane(plan: Plan) -> bool:
    """Whether all directions lie in the planes of the sections. PS-OCT sees out of the plane."""
    method = plan.job.orientation.method
    return method == "nissl" or (method != "psoct" and plan.grid.shape[0] == 1)


def _block_unit(plan: Plan, method: Method) -> Shape:
    """Whole FOD cells if they are small enough, so that the FOD stage reads each chunk once."""
    wish = plan.job.execution.block or 256
    cell = method.grid.whole_voxels(plan.job.fod.cell.um(plan.grid)) if plan.job.fod else (1, 1, 1)
    plain = 16 if wish >= 64 else 1
    depth, rows, columns = three(n if 1 < n <= wish // 2 else plain for n in cell)
    return 1 if method.flat or method.grid.shape[0] == 1 else depth, rows, columns


def plan_orientation(plan: Plan, method: Method) -> Directions:
    source = MaskedMethod(method, plan_mask(plan, method.maps))
    plan_region_checks(plan)
    if plan.job.fod and plan.job.fod.only:
        directions: Directions = ComputedDirections(source)
        tiling = plan.tiling(method.grid.shape, directions.task_bytes, _block_unit(plan, method), method.flat)
    else:
        stage = plan.add(Orient(plan, source))
        directions, tiling = StoredDirections(stage.directions, stage.maps, method.flat), stage.tiling
    plan.facts |= {"block_vox": tiling.block, "blocks": len(tiling), "halo_vox": method.halo}
    plan.facts["halo_overhead"] = tiling.voxels_read(method.halo) / method.grid.box.size - 1
    return directions
