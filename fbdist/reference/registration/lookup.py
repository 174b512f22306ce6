"""Looking up labels through the transform, at the nearest voxel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import stored_to_world
from fbdist.reference.registration.coarse import pieces
from fbdist.reference.registration.space import Space
from fbdist.storage.volume import Volume

LOOKUP_BYTES = 48 * 2**20
#: The side of a piece, in the voxels of the finer grid.
_SIDE = 64
_ZYX = np.eye(4)[[2, 1, 0, 3]]


def _from_index(grid: Grid, frame: Grid) -> NDArray[np.float64]:
    """From a grid's (k, j, i) to the stored frame of another in the same world."""
    return np.asarray(np.linalg.inv(stored_to_world(frame)) @ grid.affine_mm @ _ZYX)


def looked_up(
    source: Volume, space: Space, grid: Grid, box: Box, in_scan: bool, channels: int | None = None
) -> NDArray[Any]:
    """A volume of the reference on a grid `in_scan`, or else the reverse. It is zero beyond the volume."""
    from fbdist.methods.alignment.similarity import nearest_voxels

    transform, out = space.transform.value, np.zeros((channels or 1, *box.shape), source.dtype)
    warp, (scan, reference) = transform.warp, (grid, source.grid) if in_scan else (source.grid, grid)
    lattice = warp.grid if warp else Grid((1, 1, 1), (1.0, 1.0, 1.0))
    to_lattice = np.linalg.inv(_from_index(lattice, lattice))
    ends = [np.linalg.inv(transform.matrix) @ _from_index(scan, scan), _from_index(reference, space.grid)]
    first, last = (to_lattice @ end for end in (ends if in_scan else ends[::-1]))
    moves = (warp.backward if in_scan else warp.forward) if warp else np.zeros((3, 1, 1, 1), np.float32)
    field = np.ascontiguousarray(moves[::-1] / np.array(lattice.voxel_um, np.float32)[:, None, None, None])
    steps = np.linalg.norm(np.linalg.solve(last, first)[:3, :3], axis=0)
    for piece in pieces(box, three(int(np.clip(_SIDE / step, 4, _SIDE)) for step in steps)):
        index = np.empty((3, *piece.shape), np.int32)
        nearest_voxels(first, field, np.linalg.inv(last), piece.start, index)
        under = Box(three(index.min((1, 2, 3)).tolist()), three((index.max((1, 2, 3)) + 1).tolist()))
        if (under := under.clipped(source.grid.box)).size:
            index -= np.array(under.start, np.int32)[:, None, None, None] - 1
            padded = np.pad(source.read(under).reshape(-1, *under.shape), [(0, 0), (1, 1), (1, 1), (1, 1)])
            places = np.ravel_multi_index(tuple(index), padded.shape[1:], mode="clip")
            out[(..., *piece.relative_to(box).slices)] = padded.reshape(len(out), -1).take(places, 1)
    return out if channels else out[0]
