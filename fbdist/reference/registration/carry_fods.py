"""The scan's FODs on the reference's grid, reoriented, and modulated so that no fibre is lost or made."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import centres, holds
from fbdist.methods.binning import cell_sums
from fbdist.methods.dmri.reorient import FodSums, reoriented
from fbdist.methods.field import FIBRE_MAPS
from fbdist.methods.harmonics import coefficient_count
from fbdist.reference.registration.blocks import LIBRARY_BYTES, SCALAR, blocks_of, harmonics_of, write_voxels
from fbdist.reference.registration.coarse import Coarsen, cube_of
from fbdist.reference.registration.footprint import (
    FOOTPRINT_BYTES,
    PIECE_VOXELS,
    Footprint,
    binning_blocks,
    covering,
)
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import Directions
from fbdist.storage.layer import Layer
from fbdist.storage.tally import Tally

_LMAX = 8
#: FOD cells are first averaged if a reference voxel's side holds more than this many.
_MOST_CELLS = 3
#: Where one axis is stretched this much more than another, a sharp FOD grows lobes that pass for peaks.
_MOST_STRAIN = 1.2


class CarryFods(BlockStage):
    def __init__(self, draft: Draft, space: Space, coefficients: int) -> None:
        self.name, self.space, self.transform = space.name_of("fod"), space, space.transform
        self.fod = draft.folder.layer(self.name, space.grid, harmonics_of(coefficients))
        self.density = draft.folder.layer(space.name_of("density"), space.grid, SCALAR)
        self.coverage = draft.folder.layer(space.name_of("coverage"), space.grid, SCALAR)
        self.writes = [self.fod, self.density, self.coverage]

    def store(self, box: Box, fods: NDArray[np.floating[Any]], coverage: NDArray[np.floating[Any]]) -> Tally:
        values = fods, fods[:, 0] * np.sqrt(4 * np.pi), coverage
        write_voxels(
            box,
            np.ones(box.shape, bool),
            list(zip((self.fod, self.density, self.coverage), values, strict=True)),
        )
        return {
            "covered": int(np.count_nonzero(coverage)),
            "with fibre": int(np.count_nonzero(fods[:, 0] > 0)),
        }

    def findings(self, tally: Tally) -> list[str]:
        covered, fibre = tally.get("covered", 0), tally.get("with fibre", 0)
        return [f"the scan reaches {covered:,} {self.space.noun} voxels, and has fibre in {fibre:,}"]


class InterpolateFods(CarryFods):
    def __init__(self, draft: Draft, space: Space, cells: Layer, scan: Grid) -> None:
        super().__init__(draft, space, cells.encoding.channels or 1)
        self.cells, self.scan, self.reads, self.settings = cells, scan, [cells, self.transform], "interpolate"
        ratio = max(space.grid.voxel_um) / cells.grid.vox_um
        self.tiling = blocks_of(space.grid, 16 if ratio < 1.5 else 8)
        # Several samples per voxel where cells are the smaller, or some cells would be passed over.
        counts = np.clip(
            np.ceil(1.5 * np.array(space.grid.voxel_um[::-1]) / cells.grid.vox_um - 1e-6), 2, 6
        ).astype(int)
        self.offsets = ((np.indices(counts).reshape(3, -1).T + 0.5) / counts - 0.5) * space.grid.voxel_um[
            ::-1
        ]
        under = np.minimum(cells.grid.shape, 2 * max(self.tiling.block) * ratio + 2).prod()
        self.task_bytes = LIBRARY_BYTES + 2**26 + int(3 * under * cells.encoding.voxel_bytes)

    def process_block(self, box: Box) -> Tally | None:
        transform, points = self.transform.value, centres(self.space.grid, box).reshape(-1, 3)
        samples = transform.to_scan(points[:, None] + self.offsets)
        inside = holds(self.scan, samples)
        if not inside.any():
            return None
        jacobians = transform.jacobians(points)
        volume = np.abs(np.linalg.det(jacobians))
        fods = (
            self._summed(samples[inside], np.nonzero(inside)[0], box.size)
            * (volume / len(self.offsets))[:, None]
        )
        some = fods[:, 0] > 0
        fods[some] = reoriented(fods[some], np.linalg.pinv(jacobians[some]))
        strained = int(np.count_nonzero(np.linalg.cond(jacobians[some]) > _MOST_STRAIN)) if some.any() else 0
        return self.store(box, fods, volume * inside.mean(1)) | {"strained": strained}

    def warnings(self, tally: Tally) -> list[str]:
        share = tally.get("strained", 0) / max(1, tally.get("with fibre", 0))
        message = (
            f"The transform stretches {share:.0%} of the voxels with fibre unevenly, by over "
            f"{_MOST_STRAIN - 1:.0%}. Sharp FODs grow false peaks there. Set {self.space.key}.carry to bin."
        )
        return [message] if share > 0.1 else []

    def _summed(
        self, samples: NDArray[np.floating[Any]], voxels: NDArray[np.intp], count: int
    ) -> NDArray[np.floating[Any]]:
        """For each voxel, the sum of the FODs at its samples, interpolated linearly."""
        from scipy import sparse

        under = covering(self.cells.grid, samples, 1)
        fods = self.cells.read(under).reshape(-1, under.size).T.copy()
        last = np.array(under.shape) - 1
        index = (self.cells.grid.index_xyz(samples)[:, ::-1] - under.start).clip(0, last)
        low, total = np.floor(index).astype(np.intp), np.zeros((count, fods.shape[1]))
        for corner in np.ndindex(2, 2, 2):
            weights = np.where(corner, index - low, 1 - (index - low)).prod(1).astype(np.float32)
            cells = np.ravel_multi_index(tuple(np.minimum(low + corner, last).T), under.shape)
            total += sparse.csr_array((weights, (voxels, cells)), (count, under.size)) @ fods
        return total


class BinDirections(CarryFods):
    def __init__(self, draft: Draft, space: Space, directions: Directions, lmax: int) -> None:
        super().__init__(draft, space, coefficient_count(lmax))
        self.directions, self.lmax, self.tiling = (
            directions,
            lmax,
            binning_blocks(space.grid, directions.grid),
        )
        self.reads, self.settings = [*directions.reads, self.transform], ["bin", directions.settings]
        piece = three(map(min, cube_of(PIECE_VOXELS, directions.grid.shape), directions.grid.shape))
        self.task_bytes = LIBRARY_BYTES + FOOTPRINT_BYTES + directions.task_bytes(piece)

    def process_block(self, box: Box) -> Tally | None:
        footprint = Footprint(self.directions.grid, self.space.grid, box, self.transform.value, fineness=16)
        bins, filled = None, np.zeros(box.size)
        for piece, parts in footprint.pieces():
            bins = bins or FodSums(np.linalg.pinv(footprint.jacobians), self.lmax)
            field = self.directions.field(piece, FIBRE_MAPS)[0]
            for part in parts:
                if field and field.weights is not None:
                    filled += footprint.summed(part, cell_sums(field.has_fibre(), footprint.cell))
                    for fibre, weights in zip(field.fibres, field.weights, strict=True):
                        bins.add(fibre, part, footprint.cell, weights)
                elif field:
                    bins.add(field.directions, part, footprint.cell)
        if bins is None:
            return None
        sums, coverage = bins.sums, footprint.coverage()
        if filled.any():  # Weights shape an FOD, and leave its integral as it is.
            sums *= (filled / np.maximum(sums[:, 0] * np.sqrt(4 * np.pi), 1e-300))[:, None]
        return self.store(box, sums * (coverage / np.maximum(footprint.counts, 1))[:, None], coverage)


def plan_carry_fods(
    draft: Draft,
    space: Space,
    carry: str,
    directions: Directions,
    cells: Layer | None,
) -> CarryFods:
    scan = directions.grid
    # Samples in the reference's voxels would miss a scan that is thinner than they are.
    thick = scan.shape[0] > 1 and min(scan.extent_um) >= 2 * max(space.grid.voxel_um)
    if carry == "interpolate" and not (cells and thick):
        lack = f"a volume two {space.noun} voxels thick" if cells else "a fod section"
        raise draft.error(f"{space.key}.carry", f'interpolate needs {lack}. Write "bin".')
    if carry == "bin" or cells is None:
        return draft.add(
            BinDirections(draft, space, directions, draft.job.fod.lmax if draft.job.fod else _LMAX)
        )
    factor = three(
        int(np.ceil(space.grid.vox_um / side / _MOST_CELLS - 1e-6)) for side in cells.grid.voxel_um
    )
    if max(factor) > 1:
        coarse = draft.folder.layer(f"{space.key}/fod_coarse", cells.grid.coarsened(factor), cells.encoding)
        cells = draft.add(Coarsen(f"{space.key}_coarse_fod", cells, factor, coarse)).target
    return draft.add(InterpolateFods(draft, space, cells, scan))
