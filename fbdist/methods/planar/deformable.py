"""Deformable registration: a lattice of shifts that follows the images and bends as little as it can."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, sparse

from fbdist.compiled import kernel
from fbdist.methods.planar.affine import Textures, turn_of
from fbdist.methods.planar.matching import Evidence, compare
from fbdist.methods.planar.raster import Doubles, Pair, Raster, mapped, shifted

#: Samples of the finest image from one node to the next.
NODE_SPACING = 16
#: One over the variance of a second difference of the shifts, and of one step of a node, in samples.
_STIFFNESS, _DAMPING = 10.0, 0.05
#: Coarse levels must follow large bends from weak matches; finer ones undo what they overdo.
_COARSE_STIFFNESS = 1.0


def lattice(image: Raster, cell: int = NODE_SPACING) -> Raster:
    """Zero shifts (x, y) at the centres of the image's cells."""
    zeros = np.zeros((2, *(-(-n // cell) for n in image.shape)), np.float32)
    return Raster(zeros, image.step * cell, (image.first[0] // cell, image.first[1] // cell))


def shifts_of(matrix: Doubles, nodes: Raster) -> Raster:
    """An affine transform as shifts in pixels."""
    y, x = mapped(nodes.places, matrix - np.eye(3))
    return nodes.holding(np.stack([x, y]))


def deform(levels: Sequence[Textures], shifts: Raster) -> tuple[Raster, float]:
    """Better shifts, on the `lattice` of the last level, and the correlation that they reach."""
    for fixed, moving in levels:
        is_small = fixed is not levels[-1][0] and max(fixed.shape) <= 200
        cell = NODE_SPACING // 2 if is_small else NODE_SPACING
        stiffness = _STIFFNESS if fixed is levels[-1][0] else _COARSE_STIFFNESS
        nodes = lattice(fixed, cell)
        shifts = nodes.holding(shifts.at(nodes.places, extend=True)[:2])
        for _ in range(5):
            found = compare(fixed, moving, shifted(fixed.places, shifts.at(fixed.places, extend=True)), cell)
            change = _step(found, shifts.values / fixed.step, stiffness).clip(-2, 2)
            shifts = shifts.holding(shifts.values + change * fixed.step)
            if np.sqrt(np.mean(change**2)) < 0.03:
                break
    return shifts, found.correlation


def with_turn(shifts: Raster, aspect: float) -> Raster:
    """The shifts, with a third channel: by how many degrees they turn the image at each node."""
    (xy, yy), (xx, yx) = (
        np.gradient(shifts.values[:2].astype(np.float64), shifts.step, axis=axis)
        if shifts.values.shape[axis] > 1
        else np.zeros((2, *shifts.shape))
        for axis in (1, 2)
    )
    # A degree of error in a view's angle is about four in the through-plane angle, so smooth a little.
    turn = ndimage.gaussian_filter(turn_of(1 + xx, xy, yx, 1 + yy, aspect), 0.7, mode="nearest")
    return shifts.holding(np.stack([*shifts.values[:2], turn]))


@functools.lru_cache(8)
def _bending(shape: Pair) -> sparse.dia_array:
    """The thin-plate energy of a lattice whose nodes hold x and y in turn."""

    def differences(n: int, order: int) -> sparse.csr_array:
        return sparse.csr_array(np.diff(np.eye(n), order, axis=0))

    terms = [sparse.kron(differences(shape[0], k), differences(shape[1], 2 - k), "csr") for k in range(3)]
    energy = sum(weight * term.T @ term for weight, term in zip((1, 2, 1), terms, strict=True))
    return sparse.dia_array(sparse.kron(energy, sparse.eye_array(2), "csr"))


def _step(found: Evidence, shifts: Doubles, stiffness: float) -> Doubles:
    rows, columns = shifts.shape[1:]
    bending = stiffness * _bending((rows, columns))
    band = np.zeros((2 * rows * columns, 4 * columns + 1))
    for offset in bending.offsets[bending.offsets >= 0]:
        band[: len(band) - offset, offset] = bending.diagonal(offset)
    band[:, 0] += found.precision[..., [0, 1], [0, 1]].ravel() + _DAMPING
    band[::2, 1] += found.precision[..., 0, 1].ravel()
    change = found.pull.ravel() - bending @ np.moveaxis(shifts, 0, -1).ravel()
    _solve_banded(band, change)
    return np.moveaxis(change.reshape(rows, columns, 2), -1, 0)


@kernel
def _solve_banded(band: Doubles, values: Doubles) -> None:
    """Solve in place, where `band[n, k]` is entry (n, n + k) of a positive definite matrix.

    LAPACK's last bits would depend on how many threads it is given.
    """
    size, width = band.shape
    for n in range(size):
        for k in range(1, min(width, size - n)):
            factor, source, target = band[n, k] / band[n, 0], band[n, k:], band[n + k]
            for m in range(width - k):
                target[m] -= factor * source[m]
            values[n + k] -= factor * values[n]
    for n in range(size - 1, -1, -1):
        for k in range(1, min(width, size - n)):
            values[n] -= band[n, k] * values[n + k]
        values[n] /= band[n, 0]
