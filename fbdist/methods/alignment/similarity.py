"""How alike two images are at a set of points, and how that changes as the points move.

The measure is mutual information, which holds across contrasts, plus the squared correlation within small
blocks, which holds under uneven lighting. Images run from 0 to 1, and positions are (3, n) voxel indices.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step

Singles = NDArray[np.float32]
Doubles = NDArray[np.floating[Any]]
#: The variance below which a block counts as featureless.
_NOISE = 1e-4
_RANKING_BINS = 8


@step
def _between(position: float, count: int) -> tuple[int, int, float]:
    """The voxels on either side of a position, and the second's share. Beyond the ends they are one."""
    if not position > 0:
        return 0, 0, 0.0
    if position >= count - 1:
        return count - 1, count - 1, 0.0
    low = int(position)
    return low, low + 1, position - low


@step
def _at(values: Singles, x: float, y: float, z: float) -> tuple[float, float, float, float]:
    """The linearly interpolated value, and its slope along each axis."""
    i, i1, u = _between(x, values.shape[0])
    j, j1, v = _between(y, values.shape[1])
    k, k1, w = _between(z, values.shape[2])
    da, db = values[i, j, k1] - values[i, j, k], values[i, j1, k1] - values[i, j1, k]
    dc, dd = values[i1, j, k1] - values[i1, j, k], values[i1, j1, k1] - values[i1, j1, k]
    a, b = values[i, j, k] + w * da, values[i, j1, k] + w * db
    c, d = values[i1, j, k] + w * dc, values[i1, j1, k] + w * dd
    near, far = a + v * (b - a), c + v * (d - c)
    along_y = (b - a) * (1 - u) + (d - c) * u
    along_z = (da + v * (db - da)) * (1 - u) + (dc + v * (dd - dc)) * u
    return near + u * (far - near), far - near, along_y, along_z


@step
def _moved(matrix: Doubles, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3],
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3],
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3],
    )


@kernel
def interpolate(values: Singles, positions: Doubles, out: Doubles, slopes: Doubles) -> None:
    for n in range(len(out)):
        out[n], slopes[0, n], slopes[1, n], slopes[2, n] = _at(
            values, positions[0, n], positions[1, n], positions[2, n]
        )


def _pointwise(joint: Doubles) -> Doubles:
    """The pointwise mutual information of joint probabilities (..., bins, bins)."""
    return np.log((joint + 1e-12) / (joint.sum(-1, keepdims=True) * joint.sum(-2, keepdims=True) + 1e-12))


def information(ours: Doubles, theirs: Doubles, bins: int, gain: Doubles) -> float:
    """In nats. Its derivative by each of `theirs` is added to `gain`."""
    joint = np.zeros((bins, bins + 2))
    _count(ours, theirs, joint)
    pointwise = _pointwise(joint := joint / len(ours))
    _information_gain(ours, theirs, pointwise * (bins - 1) / len(ours), gain)
    return float((joint * pointwise).sum())


@step
def _bins(ours: float, theirs: float, count: int) -> tuple[int, int, float]:
    """Our bin, the first of their three under a quadratic window, and their offset from its middle."""
    place = theirs * (count - 1)
    return int(ours * (count - 1) + 0.5), int(place + 0.5), place - int(place + 0.5)


@kernel
def _count(ours: Doubles, theirs: Doubles, joint: Doubles) -> None:
    for n in range(len(ours)):
        i, j, t = _bins(ours[n], theirs[n], len(joint))
        joint[i, j] += 0.5 * (0.5 - t) * (0.5 - t)
        joint[i, j + 1] += 0.75 - t * t
        joint[i, j + 2] += 0.5 * (0.5 + t) * (0.5 + t)


@kernel
def _information_gain(ours: Doubles, theirs: Doubles, table: Doubles, gain: Doubles) -> None:
    for n in range(len(ours)):
        i, j, t = _bins(ours[n], theirs[n], len(table))
        gain[n] += (t - 0.5) * table[i, j] - 2 * t * table[i, j + 1] + (t + 0.5) * table[i, j + 2]


def correlation(ours: Doubles, theirs: Doubles, blocks: NDArray[np.intp], gain: Doubles) -> float:
    """The mean squared correlation. `blocks` (cuts, n) numbers each point's block in several cuts."""
    sums = np.zeros((6, blocks.max() + 1))
    _block_sums(ours, theirs, blocks, sums)
    count = np.maximum(sums[0], 1)
    a, b, aa, bb, ab = sums[1:] / count
    aa, bb, ab = aa - a * a + _NOISE, bb - b * b + _NOISE, ab - a * b
    # Any few points correlate.
    weight = (count >= 8) / (aa * bb * blocks.size)
    by_ours, by_theirs = 2 * weight * ab, -2 * weight * ab * ab / bb
    _correlation_gain(
        ours, theirs, blocks, np.array([by_ours, by_theirs, -by_ours * a - by_theirs * b]), gain
    )
    return float((weight * count * ab * ab).sum())


@kernel
def _block_sums(ours: Doubles, theirs: Doubles, blocks: NDArray[np.intp], sums: Doubles) -> None:
    for cut in range(len(blocks)):
        for n in range(len(ours)):
            a, b, block = ours[n], theirs[n], blocks[cut, n]
            sums[0, block] += 1
            sums[1, block] += a
            sums[2, block] += b
            sums[3, block] += a * a
            sums[4, block] += b * b
            sums[5, block] += a * b


@kernel
def _correlation_gain(
    ours: Doubles, theirs: Doubles, blocks: NDArray[np.intp], terms: Doubles, gain: Doubles
) -> None:
    for cut in range(len(blocks)):
        for n in range(len(ours)):
            block = blocks[cut, n]
            gain[n] += terms[0, block] * ours[n] + terms[1, block] * theirs[n] + terms[2, block]


def rough_information(values: Singles, points: Doubles, ours: Doubles, matrices: Doubles) -> Doubles:
    """For each of many matrices from points to positions, quickly, to rank them."""
    joint = np.zeros((len(matrices), _RANKING_BINS, _RANKING_BINS))
    _count_each(values, points, ours, matrices, joint)
    joint /= len(ours)
    return np.asarray((joint * _pointwise(joint)).sum((1, 2)))


@kernel
def _count_each(values: Singles, points: Doubles, ours: Doubles, matrices: Doubles, joint: Doubles) -> None:
    for m in range(len(matrices)):
        for n in range(len(ours)):
            x, y, z = _moved(matrices[m], points[0, n], points[1, n], points[2, n])
            i, j, _ = _bins(ours[n], _at(values, x, y, z)[0], _RANKING_BINS)
            joint[m, i, j] += 1


@kernel
def nearest_voxels(
    first: Doubles, field: Singles, last: Doubles, start: tuple[int, int, int], out: NDArray[Any]
) -> None:
    """For the voxels of a box, the indices (3, z, y, x) of the nearest in another grid.

    `first` leads from (k, j, i) to a lattice, `field` displaces within it, and `last` leads on.
    """
    for k in range(out.shape[1]):
        for j in range(out.shape[2]):
            for i in range(out.shape[3]):
                a, b, c = _moved(first, float(k + start[0]), float(j + start[1]), float(i + start[2]))
                da, db, dc = _at(field[0], a, b, c)[0], _at(field[1], a, b, c)[0], _at(field[2], a, b, c)[0]
                a, b, c = _moved(last, a + da, b + db, c + dc)
                out[0, k, j, i] = math.floor(a + 0.5)
                out[1, k, j, i] = math.floor(b + 0.5)
                out[2, k, j, i] = math.floor(c + 0.5)
