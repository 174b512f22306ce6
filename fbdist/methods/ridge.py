"""Lines by the Hessian at several scales (Frangi et al. 1998), a plane at a time.

Across a bright line the intensity curves down both ways, and along it not at all. Each Hessian is multiplied
by its scale squared, so that a line answers most strongly at the scale of its radius.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape, three
from fbdist.methods.field import DIRECTION_UNIT, FRACTION_UNIT, Field
from fbdist.methods.tensor.filters import Scale, radius
from fbdist.methods.tensor.normalisation import Normalisation

Floats = NDArray[np.float32]

#: The Hessian's norm on a line of contrast 1, at the line's own scale.
NORM_PER_CONTRAST = 0.35
#: Frangi's α and β: how far a line may tend toward a sheet, and toward a blob.
_SHEET, _BLOB = 0.5, 0.5
#: The derivative along z, y and x of each component: xx, yy, xy, and in a volume zz, xz, yz.
_ORDERS = np.array([[0, 0, 2], [0, 2, 0], [0, 1, 1], [2, 0, 0], [1, 0, 1], [1, 1, 0]])


class _Work(NamedTuple):
    """The planes between one filter and the next."""

    after_z: Floats
    after_y: Floats
    hessian: Floats


def reach(scales: Sequence[Scale], flat: bool) -> Shape:
    depth, rows, columns = (
        max(2, *map(radius, along)) for along in zip(*(s.sigma_vox for s in scales), strict=True)
    )
    return 0 if flat else depth, rows, columns


def prepared(voxels: NDArray[Any], keep: Box, halo: Shape, normalisation: Normalisation) -> Floats:
    """`keep` with the halo on every side, repeating the array's faces. The gain makes fibres bright."""
    wanted = keep.grown(halo)
    held = wanted.clipped(Box.of(voxels.shape))
    values = np.empty(held.shape, np.float32)
    for plane, source in zip(values, voxels[held.slices], strict=True):
        plane[:] = (source - np.float64(normalisation.offset)) * normalisation.gain
    lacking = zip(np.subtract(held.start, wanted.start), np.subtract(wanted.stop, held.stop), strict=True)
    return np.pad(values, list(lacking), mode="edge")


def hessian_norms(values: Floats, halo: Shape, scale: Scale) -> Floats:
    """Of `prepared` values."""
    shape, work, taps = _set_up(values, halo, scale)
    norms = np.empty(shape, np.float32)
    for z, norm in enumerate(norms):
        _hessian(values, z, halo, taps, work)
        norm[:] = np.sqrt(np.tensordot(np.array([1, 1, 2, 1, 2, 2], np.float32), work.hessian**2, 1))
    return norms


def find_ridges(
    values: Floats, halo: Shape, scales: Sequence[Scale], norms: Sequence[float], threshold: float
) -> Field:
    """Of `prepared` values. `norms` are Frangi's c for each scale: the Hessian's norm on a faint fibre."""
    shape = _set_up(values, halo, scales[0])[0]
    directions, best = np.zeros((3, *shape), np.int16), np.zeros((2, *shape), np.uint16)
    winners, strongest = np.zeros(shape, np.uint8), np.zeros(shape, np.float32)
    for number, (scale, norm) in enumerate(zip(scales, norms, strict=True)):
        _, work, taps = _set_up(values, halo, scale)
        for z in range(shape[0]):
            _hessian(values, z, halo, taps, work)
            _judge(
                work.hessian, halo[0] > 0, norm, threshold, number, z, strongest, directions, best, winners
            )
    return Field(directions, {"vesselness": best[0], "confidence": best[1], "scale": winners})


def _set_up(values: Floats, halo: Shape, scale: Scale) -> tuple[Shape, _Work, tuple[Floats, ...]]:
    shape = three(n - 2 * h for n, h in zip(values.shape, halo, strict=True))
    sizes = (3, *values.shape[1:]), (values.shape[2],), (6, *shape[1:])
    taps = [_taps(s, side / scale.sigma) for s, side in zip(scale.sigma_vox, scale.voxel, strict=True)]
    if not halo[0]:
        taps[0] = np.eye(3, 1, dtype=np.float32)
    return shape, _Work(*(np.zeros(size, np.float32) for size in sizes)), tuple(taps)


def _taps(sigma_vox: float, side: float) -> Floats:
    """The centre and right half of a Gaussian and its two derivatives, which are exact on a parabola."""
    k = np.arange(max(2, radius(sigma_vox)) + 1.0)
    twice, bell = np.where(k, 2, 1), np.exp(-0.5 * (k / max(sigma_vox, 0.3)) ** 2)
    bell /= twice @ bell
    slope, curve = k * bell, (k * k - twice @ (k * k * bell)) * bell
    slope, curve = slope / (twice @ (k * slope) * side), curve / (twice @ (k * k * curve) / 2 * side**2)
    return np.array([bell, slope, curve], np.float32)


@step
def _add_pair(out: Floats, weight: float, ahead: Floats, behind: Floats, sign: float) -> None:
    for x in range(len(out)):
        out[x] += weight * (ahead[x] + sign * behind[x])


@step
def _begin(out: Floats, weight: float, middle: Floats) -> None:
    for x in range(len(out)):
        out[x] = weight * middle[x]


@kernel
def _hessian(values: Floats, z: int, halo: Shape, taps: tuple[Floats, ...], work: _Work) -> None:
    signs, (along_z, along_y, along_x), line = np.array([1, -1, 1], np.float32), taps, work.after_y
    k, deep = z + halo[0], halo[0] > 0
    for y in range(values.shape[1]):
        for order in range(3 if deep else 1):
            row = work.after_z[order, y]
            _begin(row, along_z[order, 0], values[k, y])
            for n in range(1, along_z.shape[1]):
                _add_pair(row, along_z[order, n], values[k + n, y], values[k - n, y], signs[order])
    for y in range(work.hessian.shape[1]):
        for part in range(6 if deep else 3):
            plane, b, a, j = work.after_z[_ORDERS[part, 0]], _ORDERS[part, 1], _ORDERS[part, 2], y + halo[1]
            _begin(line, along_y[b, 0], plane[j])
            for n in range(1, along_y.shape[1]):
                _add_pair(line, along_y[b, n], plane[j + n], plane[j - n], signs[b])
            row = work.hessian[part, y]
            _begin(row, along_x[a, 0], line[halo[2] :])
            for n in range(1, along_x.shape[1]):
                _add_pair(row, along_x[a, n], line[halo[2] + n :], line[halo[2] - n :], signs[a])


@kernel
def _judge(
    hessian: Floats,
    deep: bool,
    norm: float,
    threshold: float,
    number: int,
    z: int,
    strongest: Floats,
    directions: NDArray[np.int16],
    best: NDArray[np.uint16],
    winners: NDArray[np.uint8],
) -> None:
    """Keep this scale's answer where it is a line, and a stronger one than at the scales before."""
    # Below this the term for contrast alone keeps the vesselness under the threshold.
    least = max(-2 * norm * norm * math.log(1 - threshold), 1e-30)
    for y, x in np.ndindex(hessian.shape[1:]):
        h = hessian[:, y, x]
        xx, yy, xy, zz, xz, yz = float(h[0]), float(h[1]), float(h[2]), float(h[3]), float(h[4]), float(h[5])
        squared = xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)
        if not (squared > least and xx + yy + zz < 0):
            continue
        along, across, steepest = _eigenvalues(xx, yy, zz, xy, xz, yz, deep)
        if across >= 0 or abs(along) >= -across:
            continue
        shape = math.exp(-along * along / (across * steepest) / (2 * _BLOB**2))
        if deep:
            shape *= 1 - math.exp(-((across / steepest) ** 2) / (2 * _SHEET**2))
        vesselness = shape * (1 - math.exp(-squared / max(2 * norm * norm, 1e-60)))
        # Vesselness saturates on a bright fibre, where it would no longer tell the scales apart.
        strength = shape * math.sqrt(squared)
        if vesselness > threshold and strength > strongest[z, y, x]:
            axis = _null_vector(xx - along, yy - along, zz - along if deep else steepest, xy, xz, yz)
            for n in range(3):
                directions[n, z, y, x] = round(axis[n] * DIRECTION_UNIT)
            strongest[z, y, x], winners[z, y, x] = strength, number
            best[0, z, y, x] = round(vesselness * FRACTION_UNIT)
            best[1, z, y, x] = round((across + abs(along)) / steepest * FRACTION_UNIT)


@step
def _eigenvalues(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float, deep: bool
) -> tuple[float, float, float]:
    """From the highest to the lowest. A plane gives its lower one twice."""
    if not deep:
        half = math.hypot((xx - yy) / 2, xy)
        return (xx + yy) / 2 + half, (xx + yy) / 2 - half, (xx + yy) / 2 - half
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    spread = math.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = math.acos(max(-1.0, min(1.0, determinant / max(2 * spread**3, 1e-300)))) / 3
    high, low = 2 * spread * math.cos(angle), 2 * spread * math.cos(angle + 2 * math.pi / 3)
    return mean + high, mean - high - low, mean + low


@step
def _null_vector(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float
) -> tuple[float, float, float]:
    """The longest column of the adjugate, at unit length."""
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    x, y, z = (a, ab, ac) if a >= max(b, c) else (ab, b, bc) if b >= c else (ac, bc, c)
    length = max(math.sqrt(x * x + y * y + z * z), 1e-300)
    return x / length, y / length, z / length
