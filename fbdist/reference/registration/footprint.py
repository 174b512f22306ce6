"""Which voxels of the scan fall in which voxels of the reference."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling, pieces
from fbdist.geometry.transform import Transform, applied, centres, corners, holds
from fbdist.methods.binning import cell_sizes
from fbdist.methods.warped_bins import bins_of
from fbdist.reference.registration.blocks import SIDE, blocks_of
from fbdist.reference.registration.coarse import cube_of

#: The most voxels, and cells, that are handled at once.
PIECE_VOXELS, _PIECE_CELLS = 2**21, 2**18
FOOTPRINT_BYTES = 160 * _PIECE_CELLS
#: A voxel of the scan is split until a reference voxel's side holds at least this many parts.
_LEAST_PARTS = 3


def binning_blocks(reference: Grid, scan: Grid) -> Tiling:
    """Smaller blocks the more of the scan lies under one, so that the work is spread."""
    side = SIDE
    while side > 4 and len(blocks_of(reference, side // 2)) <= 2**15:
        under = np.minimum(scan.shape, side * reference.vox_um / np.array(scan.voxel_um)).prod()
        if under <= 2**28:
            break
        side //= 2
    return blocks_of(reference, side)


def corner_lattice(reference: Grid, box: Box) -> NDArray[np.floating[Any]]:
    """The corners (z + 1, y + 1, x + 1, 3) of the voxels of a box."""
    return (
        centres(reference, Box(box.start, three(n + 1 for n in box.stop)))
        - np.array(reference.voxel_um[::-1]) / 2
    )


def covering(grid: Grid, points: NDArray[np.floating[Any]], margin: float) -> Box:
    """The voxels of a grid whose centres are within `margin` voxels of the points' bounding box."""
    index = grid.index_xyz(points.reshape(-1, 3))[:, ::-1].clip(-margin - 1, np.array(grid.shape) + margin)
    start, stop = np.ceil(index.min(0) - margin), np.floor(index.max(0) + margin) + 1
    return Box(three(map(int, start)), three(map(int, stop))).clipped(grid.box)


class Footprint:
    """The part of the scan under a block of the reference. A bin is a reference voxel's number in the block.

    Voxels are placed in cells, of which a reference voxel's side holds `fineness` to twice as many: placing
    each of a million would cost more than all else, and move no boundary by more than a cell.
    """

    def __init__(self, scan: Grid, reference: Grid, box: Box, transform: Transform, fineness: int) -> None:
        self.scan, self.reference, self.box, self.transform = scan, reference, box, transform
        ratios = reference.vox_um * abs(np.linalg.det(transform.matrix)) ** (1 / 3) / np.array(scan.voxel_um)
        self.cell = three(
            2 ** int(np.log2(np.clip(min(r, n) / fineness, 1, 64)))
            for r, n in zip(ratios, scan.shape, strict=True)
        )
        self._parts = np.ceil(_LEAST_PARTS / ratios - 1e-6).astype(int).clip(1)[::-1]
        self._corners = transform.to_scan(corner_lattice(reference, box))
        #: Of `to_scan`, in each bin.
        self.jacobians = transform.jacobians(centres(reference, box)).reshape(-1, 3, 3)
        #: How many of the scan's voxels, or parts of them, `pieces` has given to each bin.
        self.counts = np.zeros(box.size)

    def pieces(self) -> Iterator[tuple[Box, Iterator[NDArray[np.intp]]]]:
        """Boxes of the scan, each with the bins of its cells (−1 for none) for each part of a voxel."""
        cells = self.scan.coarsened(self.cell)
        sides = zip(
            cube_of(PIECE_VOXELS, cells.shape), self.cell, cube_of(_PIECE_CELLS, cells.shape), strict=True
        )
        under = covering(cells, self._corners, 1)
        for piece in (
            pieces(under, three(min(max(1, n // c), most) for n, c, most in sides)) if under.size else []
        ):
            near = covering(self.reference, self.transform.to_reference(corners(cells.cropped(piece))), 1.5)
            if near.clipped(self.box).size:
                yield piece.scaled(self.cell).clipped(self.scan.box), self._bins(cells, piece)

    def _bins(self, cells: Grid, piece: Box) -> Iterator[NDArray[np.intp]]:
        points, back = centres(cells, piece), np.linalg.inv(self.transform.matrix)
        sizes = cell_sizes(piece, self.cell, self.scan.shape)
        for part in itertools.product(*map(range, self._parts)):
            offset = ((np.array(part) + 0.5) / self._parts - 0.5) * self.scan.voxel_um[::-1]
            bins = bins_of(applied(back, points + offset), self.transform.warp, self.reference, self.box)
            self.counts += self.summed(bins, sizes)
            yield bins

    def summed(self, bins: NDArray[np.intp], values: NDArray[Any]) -> NDArray[Any]:
        return np.bincount(bins.ravel() + 1, values.ravel(), self.box.size + 1)[1:]

    def coverage(self) -> NDArray[np.floating[Any]]:
        """The volume of scan in each bin over the bin's own. Ask after going through `pieces`."""
        counted = (
            self.counts * np.prod(self.scan.voxel_um) / self._parts.prod() / np.prod(self.reference.voxel_um)
        )
        inside, (depth, rows, columns) = holds(self.scan, self._corners), self.box.shape
        whole = np.all(
            [inside[k : k + depth, j : j + rows, i : i + columns] for k, j, i in np.ndindex(2, 2, 2)], 0
        )
        # Where one lattice beats against the other, counts are uneven; the determinant is not.
        return np.where(whole.ravel(), np.abs(np.linalg.det(self.jacobians)), counted)
