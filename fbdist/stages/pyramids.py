"""Multiscale pyramids. One pass over a layer makes several levels, each from the one before."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from fbdist.engine.stage import BlockStage, Stage
from fbdist.engine.together import Together
from fbdist.files.overlap import side_by_side
from fbdist.geometry.box import Box, Shape, round_up, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.stages.draft import Draft
from fbdist.stages.modality import Stacking
from fbdist.storage import outbox
from fbdist.storage.layer import Layer
from fbdist.storage.tally import Tally

#: The coarsest level has no side longer than this; in a single slice, than four times this.
SMALL_SIDE = 64
_LEVELS_PER_PASS = 4
#: A pass reads blocks of about this side, and stores none smaller than a sixteenth of it.
_SIDE = 256


def pyramid_factors(grid: Grid, flat: bool = False) -> list[Shape]:
    """From each level to the next. Fine axes are halved first, so that voxels approach cubes.

    With `flat`, slices are separate sections, and stay so.
    """
    factors, grid = [], replace(grid, shape=(1, *grid.shape[1:])) if flat else grid
    small = SMALL_SIDE * (4 if grid.shape[0] == 1 else 1)
    while max(grid.shape) > small:
        finest = min(side for side, n in zip(grid.voxel_um, grid.shape, strict=True) if n > 1)
        axes = zip(grid.voxel_um, grid.shape, strict=True)
        factors.append(three(2 if n > 1 and side < 1.5 * finest else 1 for side, n in axes))
        grid = grid.coarsened(factors[-1])
    return factors


class Reduce(BlockStage):
    """Makes the levels after `first` that one pass can."""

    def __init__(self, draft: Draft, layer: Layer, first: int, block: Shape | None) -> None:
        self.name, self.layer = f"pyramid of {layer.name}", layer
        self.pyramid = _factors(draft, layer)[: first + _LEVELS_PER_PASS]
        levels = list(itertools.accumulate(self.pyramid, Layer.coarser, initial=layer))
        self.source, self.targets, self.factors = levels[first], levels[first + 1 :], self.pyramid[first:]
        self.reads = [self.source.array_location] if first else layer.with_definition
        self.writes, self.settings = [target.array_location for target in self.targets], self.pyramid
        unit, shape = three(math.prod(f) for f in zip(*self.factors, strict=True)), self.source.grid.shape
        if first or block is None or math.prod(block) > (12 if layer.name == "mask" else 2) * _SIDE**3:
            follows_mask = layer.extent or layer.name == "track_density"
            usual = draft.side_within(shape, _SIDE // 8) if follows_mask else _SIDE
            block = draft.tiling(shape, self._task_bytes, unit, unit[0] == 1, usual).block
        self.tiling = Tiling(shape, three(round_up(n, u) for n, u in zip(block, unit, strict=True)))
        self.task_bytes, self.most_tasks = self._task_bytes(self.tiling.block), draft.most_tasks

    @property
    def extent(self) -> Box | None:  # type: ignore[override]
        """Asked late, as the layer's writer may learn its own only during the run."""
        before = self.pyramid[: self.source.level]
        return self.layer.extent and functools.reduce(Box.coarsened, before, self.layer.extent)

    def _task_bytes(self, block: Shape) -> int:
        extra = 24 if self.layer.encoding.kind == "angle" else 0
        return math.prod(map(min, block, self.source.grid.shape)) * (
            3 * self.layer.encoding.voxel_bytes + extra
        )

    def create(self) -> None:
        _, *blocks = itertools.accumulate(self.factors, Box.coarsened, initial=Box.of(self.tiling.block))
        side_by_side(lambda n: self.targets[n].create(blocks[n].shape, self.group), range(len(blocks)))

    def fuses_with(self, host: BlockStage) -> bool:
        return host.writes_in_blocks(self.source, self.tiling.block, self.group)

    def process_block(self, box: Box) -> None:
        from fbdist.methods.halving import halve

        stored, encoding = self.source.nonzero_where_known(box), self.layer.encoding
        with outbox.sending():
            for target, factor in zip(self.targets, self.factors, strict=True):
                stored = halve(stored, factor, encoding.kind, encoding.unit, target.defined_by is not None)
                target.write(box := box.coarsened(factor), stored)

    def finish(self, tally: Tally) -> None:
        # A later pass may have added levels, if this one is finished again after a repair.
        stored = len(self.layer.levels()) - 1
        self.layer.publish(self.pyramid if len(self.pyramid) > stored else None)


def plan_pyramids(draft: Draft) -> None:
    """One stage for the layers of each stage, so that a pyramid is redone only when its layer is."""
    for stage in draft.stages if draft.job.pyramids else []:
        layers = [item for item in stage.writes if isinstance(item, Layer) and _is_shown(draft, item)]
        for number in itertools.count():
            first = number * _LEVELS_PER_PASS
            deeper = [layer for layer in layers if len(_factors(draft, layer)) > first]
            if not deeper:
                break
            parts: Sequence[Stage] = [
                Reduce(draft, layer, first, _block_of(stage, layer)) for layer in deeper
            ]
            draft.add(Together(f"pyramid_{stage.name}" + (f"_{number + 1}" if number else ""), parts))


def _factors(draft: Draft, layer: Layer) -> list[Shape]:
    return pyramid_factors(layer.grid, draft.stacking is not Stacking.VOLUME)


def _is_shown(draft: Draft, layer: Layer) -> bool:
    is_image = (
        layer.encoding.kind != "harmonics"
        and (layer.encoding.channels or 1) <= 15
        and layer.dtype.kind != "c"
    )
    return is_image and layer.location.parent == draft.folder.location


def _block_of(writer: Stage, layer: Layer) -> Shape | None:
    """The writer's block, so that each stored object is read by one task."""
    tiling = writer.tiling_of(layer) if isinstance(writer, BlockStage) else getattr(writer, "tiling", None)
    fits = (
        isinstance(tiling, Tiling) and tiling.shape == layer.grid.shape and math.prod(tiling.block) >= 64**3
    )
    return tiling.block if fits and tiling else None
