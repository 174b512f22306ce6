"""One level of a pyramid from the level before: each voxel from up to 2 × 2 × 2.

A voxel at an odd face repeats the voxels that it has, and NaN is left out.
Inner loops run along rows, so that they vectorise.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape


def halve(
    stored: NDArray[Any], factor: Shape, kind: str, unit: float = 1, skip_zero: bool = False
) -> NDArray[Any]:
    """`stored` is (z, y, x) or (channel, z, y, x), and each factor is 1 or 2. `kind` is an encoding's.

    With `skip_zero`, zero stands for no value, in the result too.
    """
    if kind == "angle":
        doubled = stored.astype(np.float32) * np.float32(np.pi / 90 / unit)
        doubled = np.where(stored == 0, np.float32("nan"), doubled) if skip_zero else doubled
        sine, cosine = (halve(part(doubled), factor, "scalar") for part in (np.sin, np.cos))
        degrees = np.arctan2(sine, cosine) * np.float32(90 / np.pi)
        degrees = (degrees % 180 if stored.dtype.kind == "u" else degrees) * np.float32(unit)
        degrees, least = (degrees, 1e-30) if stored.dtype.kind == "f" else (np.rint(degrees), 1)
        if skip_zero:
            degrees = np.nan_to_num(np.where(degrees == 0, least, degrees))
        return degrees.astype(stored.dtype)
    if kind == "scalar" and stored.dtype.kind == "f" and (missing := np.isnan(stored)).any():
        total, share = (
            halve(part, factor, kind)
            for part in (np.where(missing, 0, stored), 1 - missing.astype(np.float32))
        )
        return np.divide(total, share, out=np.full_like(total, np.nan), where=share > 0)
    if factor[2] == 1:
        stored = np.repeat(stored, 2, axis=-1)
    elif stored.shape[-1] % 2:
        stored = np.concatenate([stored, stored[..., -1:]], axis=-1)
    fine = np.ascontiguousarray(stored, np.float32 if stored.dtype == np.float16 else None)
    shape = Box.of(fine.shape[-3:]).coarsened((factor[0], factor[1], 2)).shape
    out = np.empty(fine.shape[:-3] + shape, fine.dtype)
    rounding = fine.dtype.kind != "f"
    if kind == "axis":
        for c in range(0, len(fine), 3):
            _principal_axes(fine[c : c + 3], factor[0], factor[1], rounding, out[c : c + 3])
    else:
        for source, target in zip(fine.reshape(-1, *fine.shape[-3:]), out.reshape(-1, *shape), strict=True):
            if kind == "label":
                _modes(source, factor[0], factor[1], target)
            else:
                _means(source, factor[0], factor[1], rounding, skip_zero, target)
    return out.astype(stored.dtype, copy=False)


@kernel
def _rows(fine: Any, k: int, j: int, depth: int, height: int) -> Any:
    """The four rows under a coarse row. Not a `step`, as views that are returned must be counted."""
    k0, j0 = k * depth, j * height
    k1, j1 = min(k0 + depth, fine.shape[0]) - 1, min(j0 + height, fine.shape[1]) - 1
    return fine[k0, j0], fine[k0, j1], fine[k1, j0], fine[k1, j1]


@step
def _pair(row: Any, i: int) -> float:
    return np.float64(row[2 * i]) + np.float64(row[2 * i + 1])


@step
def _filled(row: Any, i: int) -> float:
    return np.float64(row[2 * i] != 0) + np.float64(row[2 * i + 1] != 0)


@kernel
def _means(fine: Any, depth: int, height: int, rounding: bool, skip_zero: bool, out: Any) -> None:
    for k, j in np.ndindex(out.shape[:2]):
        (a, b, c, d), row = _rows(fine, k, j, depth, height), out[k, j]
        for i in range(len(row)):
            count = _filled(a, i) + _filled(b, i) + _filled(c, i) + _filled(d, i) if skip_zero else 8.0
            mean = (_pair(a, i) + _pair(b, i) + _pair(c, i) + _pair(d, i)) / max(count, 1.0)
            row[i] = np.rint(mean) if rounding else mean


@step
def _is_plain(labels: Any) -> bool:
    """Whether each column holds one label."""
    others = False
    for n in range(1, len(labels)):
        first, row = labels[0], labels[n]
        for i in range(len(row)):
            others |= row[i] != first[i]
    return not others


@kernel
def _modes(fine: Any, depth: int, height: int, out: Any) -> None:
    """The commonest label. A tie goes to the larger, so that the background does not win it."""
    width = out.shape[2]
    labels, votes, most = (
        np.empty((8, width), out.dtype),
        np.empty(width, np.uint8),
        np.empty(width, np.uint8),
    )
    for k, j in np.ndindex(out.shape[:2]):
        best = out[k, j]
        for n, row in enumerate(_rows(fine, k, j, depth, height)):
            even, odd = labels[2 * n], labels[2 * n + 1]
            for i in range(width):
                even[i], odd[i] = row[2 * i], row[2 * i + 1]
        if _is_plain(labels):
            for i in range(width):
                best[i] = labels[0, i]
            continue
        most[:] = 0
        for n in range(8):
            own = labels[n]
            votes[:] = 1
            for m in range(n + 1, 8):  # A label's first place gets its full count.
                other = labels[m]
                for i in range(width):
                    votes[i] += own[i] == other[i]
            for i in range(width):
                wins = (votes[i] > most[i]) | ((votes[i] == most[i]) & (own[i] > best[i]))
                best[i], most[i] = own[i] if wins else best[i], max(votes[i], most[i])


@step
def _add_products(a: Any, b: Any, total: Any) -> None:
    for i in range(len(total)):
        first = np.float32(a[0][i]) * np.float32(b[0][i]) + np.float32(a[1][i]) * np.float32(b[1][i])
        total[i] = (
            first + np.float32(a[2][i]) * np.float32(b[2][i]) + np.float32(a[3][i]) * np.float32(b[3][i])
        )


@kernel
def _principal_axes(fine: Any, depth: int, height: int, rounding: bool, out: Any) -> None:
    """The main axis of the vectors' outer products, which ignore sign. It is as long as they are."""
    width, tiny = out.shape[3], np.float32(1e-30)
    sums, t = np.empty(2 * width, np.float32), np.empty((7, width), np.float32)
    v = np.empty((3, width), np.float32)
    for k, j in np.ndindex(out.shape[1:3]):
        rows = (
            _rows(fine[0], k, j, depth, height),
            _rows(fine[1], k, j, depth, height),
            _rows(fine[2], k, j, depth, height),
        )
        for n, (p, q) in enumerate(((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))):
            _add_products(rows[p], rows[q], sums)
            for i in range(width):
                t[n, i] = sums[2 * i] + sums[2 * i + 1]
        t[6] = 0
        for n in range(4):
            x, y, z = rows[0][n], rows[1][n], rows[2][n]
            for i in range(2 * width):
                sums[i] = (x[i] != 0) | (y[i] != 0) | (z[i] != 0)
            for i in range(width):
                t[6, i] += sums[2 * i] + sums[2 * i + 1]
        for i in range(width):
            v[0, i], v[1, i], v[2, i] = _main_axis(t, i, tiny)
        for n in range(3):
            row, values = out[n, k, j], v[n]
            for i in range(width):
                row[i] = np.rint(min(max(values[i], -_LONGEST), _LONGEST)) if rounding else values[i]


_LONGEST = np.float32(32767)


@step
def _main_axis(t: Any, i: int, tiny: Any) -> Any:
    """By power iteration from the column with the largest diagonal entry."""
    trace = t[0, i] + t[1, i] + t[2, i]
    scale = np.float32(1) / (trace + tiny)
    xx, yy, zz = t[0, i] * scale, t[1, i] * scale, t[2, i] * scale
    xy, xz, yz = t[3, i] * scale, t[4, i] * scale, t[5, i] * scale
    x, y, z = (
        np.float32((xx >= yy) & (xx >= zz)),
        np.float32((yy > xx) & (yy >= zz)),
        np.float32((zz > xx) & (zz > yy)),
    )
    for _ in range(6):
        x, y, z = xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z
    length = np.sqrt(trace / max(t[6, i], np.float32(1))) / np.sqrt(x * x + y * y + z * z + tiny)
    return x * length, y * length, z * length
