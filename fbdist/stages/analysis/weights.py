"""A weight for each streamline. Points are read once, and each iteration streams what they crossed."""

import io
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fbdist.engine.stage import BlockStage, ResultStage, Stage
from fbdist.files.handles import handle
from fbdist.geometry.box import Box, three
from fbdist.geometry.bundle import quantum_um
from fbdist.geometry.tiling import Tiling, rounded_block
from fbdist.job.analysis import Weights
from fbdist.methods.bundles.shape import in_short_steps
from fbdist.methods.bundles.voxels import onto
from fbdist.methods.bundles.weights import Crossings, Floats, crossings_of, fit_weights, fixels_of
from fbdist.methods.peaks import MOST_PEAKS
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.streamlines import PIECE_POINTS, StreamlineStore
from fbdist.storage.values import StreamlineValues
from fbdist.words import format_number

_CELL_BYTES, _STREAMLINE_BYTES, _OTHER_BYTES = 260, 8, 64 * PIECE_POINTS
_STEPS_PER_CELL, _SIDE = 8, 64
#: Above these, the weights are said to be doubtful.
_MOST_UNREACHED, _MOST_MISFIT = 0.5, 0.5


class FindFixels(BlockStage):
    name = "fixels"

    def __init__(self, draft: Draft, fod: Layer) -> None:
        self.fod, self.flat = fod, draft.in_plane
        self.layer = draft.folder.layer("work/fixels", fod.grid, Encoding("float32", channels=4 * MOST_PEAKS))
        self.reads, self.writes, self.settings = [fod], [self.layer], self.flat
        self.extent = self.layer.extent = fod.extent
        self.tiling = Tiling(fod.grid.shape, rounded_block(fod.grid.shape, _SIDE))
        self.task_bytes = Box.of(self.tiling.block).size * (2 * fod.encoding.voxel_bytes + 200) + 2**25

    def process_block(self, box: Box) -> None:
        self.layer.write(box, fixels_of(self.fod.read(box), self.flat).reshape(-1, *box.shape))


class CrossFixels(Stage):
    """One task per batch, which writes a file for each piece of it."""

    name = "fixel_crossings"

    def __init__(self, draft: Draft, store: StreamlineStore, layer: Layer) -> None:
        self.store, self.layer, self.folder = store, layer, draft.folder / "record/crossings"
        self.reads, self.writes = [store, layer], [self.folder]
        self.task_bytes = _OTHER_BYTES + 2 * layer.nbytes

    @property
    def tasks(self) -> int:
        return len(self.store.totals)

    @handle
    def fixels(self) -> Floats:
        return self.layer.read(self.layer.grid.box).reshape(MOST_PEAKS, 4, -1)

    def process(self, payload: int) -> None:
        grid, quantum = self.layer.grid, quantum_um(self.store.grid)
        with (self.folder / f"{payload}.npy").writing() as file:
            for bundle in self.store.pieces([payload]):
                for part in in_short_steps(bundle, grid.vox_um / _STEPS_PER_CELL / quantum, PIECE_POINTS):
                    for array in crossings_of(part, onto(grid, self.store.grid), quantum, self.fixels):
                        np.save(saved := io.BytesIO(), array)
                        file.write(saved.getvalue())

    def parts(self) -> Iterator[Crossings]:
        for batch, (left, _) in enumerate(self.store.totals.tolist()):
            with (self.folder / f"{batch}.npy").open() as file:
                while left:
                    part = Crossings(*(np.lib.format.read_array(file) for _ in Crossings._fields))
                    left -= len(part.counts)
                    yield part


class WeightFit(NamedTuple):
    #: The cross-section of fibre that a weight of one stands for.
    section_um2: float
    misfit_before: float
    misfit_after: float
    unreached: float


class FitWeights(ResultStage[WeightFit]):
    name, result = "streamline_weights", WeightFit

    def __init__(self, draft: Draft, crossings: CrossFixels, given: Weights, seeds: int) -> None:
        self.crossings, self.given, grid = crossings, given, crossings.layer.grid
        self.values = StreamlineValues(crossings.store, "weights", ["weight"])
        self.density = draft.folder.layer("weighted_track_density", grid, Encoding("float32"))
        self.text = draft.folder / "exports/streamline_weights.txt"
        self.reads, self.settings = [*crossings.reads, crossings.folder], dict(given)
        self.writes = [self.values, self.density, self.text]
        self.task_bytes = _OTHER_BYTES + _CELL_BYTES * grid.box.size + _STREAMLINE_BYTES * seeds

    def create(self) -> None:
        self.values.create(self.crossings.tasks, "float32")
        self.density.create(three(min(n, _SIDE) for n in self.density.grid.shape))

    def process(self, payload: int) -> WeightFit:
        store, grid, given = self.values.store, self.density.grid, self.given
        fibre = self.crossings.fixels[:, 3].T.ravel()
        fit = fit_weights(self.crossings.parts, store.firsts[-1], fibre, given.smoothness, given.iterations)
        with self.text.writing() as file:
            for batch in np.flatnonzero(store.totals[:, 0]).tolist():
                weights = fit.weights[store.firsts[batch] : store.firsts[batch + 1]]
                self.values.write(batch, weights[None])
                file.write("".join(f"{weight:.7g}\n" for weight in weights.tolist()).encode())
        self.density.write(grid.box, fit.track_density.reshape(*grid.shape, -1).sum(-1).astype(np.float32))
        return WeightFit(fit.scale * math.prod(grid.voxel_um), *fit[3:])

    def finish(self, found: dict[int, WeightFit]) -> None:
        self.values.publish()
        self.density.publish()

    def findings(self, found: dict[int, WeightFit]) -> list[str]:
        fit = found[0]
        return [
            f"track density missed fibre density by {fit.misfit_before:.0%}, and weighted by "
            f"{fit.misfit_after:.0%}; a weight of 1 is {format_number(fit.section_um2)} µm² of fibre"
        ]

    def warnings(self, found: dict[int, WeightFit]) -> list[str]:
        fit = found[0]
        if fit.unreached <= _MOST_UNREACHED and fit.misfit_after <= _MOST_MISFIT:
            return []
        return [
            f"The weights are doubtful: too few streamlines pass through {fit.unreached:.0%} of the "
            f"fibre, and the rest is missed by {fit.misfit_after:.0%}. Weights need many seeds in all of the "
            "tissue; raise their number, or enlarge fod.cell."
        ]


def plan_weights(draft: Draft, given: Weights, fod: Layer, store: StreamlineStore) -> StreamlineValues:
    seeds = draft.job.tracking.seeds.count or 0 if draft.job.tracking else 0
    if not draft.fits(_OTHER_BYTES + _CELL_BYTES * fod.grid.box.size):
        found = f"holds all {fod.grid.box.size:,} FOD cells in memory, at {_CELL_BYTES} bytes each"
        raise draft.error("analysis.weights", f"{found}. Enlarge fod.cell, or execution.memory_per_worker.")
    crossings = draft.add(CrossFixels(draft, store, draft.add(FindFixels(draft, fod)).layer))
    return draft.add(FitWeights(draft, crossings, given, seeds)).values
