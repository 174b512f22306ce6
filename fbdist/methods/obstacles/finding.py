"""The bins that do not belong to the texture around them, by two tests.

What strays too far from the texture's level is an obstacle of any shape, but only among oriented texture or
if it is empty: elsewhere a long, thin thing may be the only fibre there is, such as a labelled axon or a
fascicle in grey matter. What is closed on all sides and round is no fibre, however faint it is.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import sample_boxes
from fbdist.methods.binning import spread_over
from fbdist.methods.obstacles.texture import (
    AMPLITUDE,
    CHANNELS,
    FINE,
    LEVEL,
    LONG,
    ORIENTED,
    WIDE,
    Binning,
    Floats,
    binned,
    describe_windows,
)
from fbdist.methods.tensor.normalisation import normalisation_of

Bytes = NDArray[np.uint8]

#: In the map.
DARK, BRIGHT = 1, 2
#: Further bits of a bin while it is worked on.
_SIDES, _STRAYS, _SMOOTH_EXTREME, _FINE_EXTREME = 3, 4, 8, 16
#: For a section and for a volume: how many bins a round obstacle may reach from its darkest or brightest,
#: and its least depth in amplitudes of the texture, with smoothing and without.
_MOST_RADIUS, _SMOOTH_DEPTH, _FINE_DEPTH = (18, 8), (3.5, 1.5), (7.0, 3.0)
#: The most bins in one that only shows without smoothing.
_MOST_FINE = (24, 30)
#: Its length over its width, and how much it fills of the ellipsoid with its second moments.
_MOST_ELONGATION, _LEAST_FILL = 2.6, 0.75
_WET, _FACE = 1, 2


class _Pool(NamedTuple):
    """The room for one flood."""

    #: A cube or square around the seed, flattened: `_FACE` on its faces, and `_WET` where the flood is.
    marks: Bytes
    #: For each wet bin, its offset from the seed along z, y and x, and its place in `marks`.
    piece: NDArray[np.int32]
    #: The rows of `piece` whose neighbours are still to be looked at.
    stack: NDArray[np.int32]


def reach(binning: Binning) -> Shape:
    """In bins: to the middle of a round obstacle, on to its far side, and the smoothing."""
    return three(0 if side == 1 else 2 * _MOST_RADIUS[not binning.flat] + 1 for side in binning.patch)


def _described(voxels: NDArray[Any], binning: Binning) -> tuple[Floats, Box, Floats]:
    """Of a whole array: its bins, their box, and its windows."""
    bins = binned(
        voxels, binning.bin, normalisation_of(voxels[box.slices] for box in sample_boxes(voxels.shape))
    )
    held = Box.of(bins.shape)
    return bins, held, describe_windows(bins, held, binning.windows_around(held), binning)


def oriented_share(arrays: Sequence[NDArray[Any]], grid: Grid, sigma_um: float) -> float:
    """How much of the texture in some samples is that of packed fibres."""
    oriented = total = 0.0
    for voxels in arrays:
        windows = _described(voxels, Binning.of(replace(grid, shape=three(voxels.shape)), sigma_um))[2]
        weights = (windows[AMPLITUDE] / max(windows[AMPLITUDE].max(), 1e-30)) ** 2
        oriented, total = oriented + float((weights * windows[ORIENTED]).sum()), total + float(weights.sum())
    return oriented / total if total else 0.0


def obstacle_voxels(voxels: NDArray[Any], grid: Grid, sigma_um: float) -> NDArray[np.bool_]:
    """Which voxels of a whole array the map names."""
    binning = Binning.of(grid, sigma_um)
    return spread_over(
        obstacles_in(*_described(voxels, binning), binning) != 0, binning.bin, Box.of(voxels.shape)
    )


def obstacles_in(bins: Floats, held: Box, windows: Floats, binning: Binning, box: Box | None = None) -> Bytes:
    """The map of the box `held` of bins, from the windows around it. It is right from `reach` off a cut.

    With `box`, only that part is given.
    """
    patches, deep = held.coarsened(binning.patch), int(not binning.flat)
    inner, radius = (box or held).relative_to(held), _MOST_RADIUS[deep]
    seeds = inner.grown((radius * deep, radius, radius)).clipped(Box.of(held.shape))
    table = np.empty((*patches.shape, CHANNELS), np.float32)
    _between(windows, three(np.mod(patches.start, binning.step).tolist()), binning.step, table)
    smooth, states = np.empty_like(bins), np.empty(bins.shape, np.uint8)
    first = three(np.mod(held.start, binning.patch).tolist())
    _smooth(bins, deep, smooth)
    _compare(bins, smooth, table, first, binning.patch, states)
    found = _with_rims(states, deep)
    for image, flag, least in ((smooth, _SMOOTH_EXTREME, _SMOOTH_DEPTH), (bins, _FINE_EXTREME, _FINE_DEPTH)):
        bounds = seeds.start, seeds.stop
        _add_round(image, bins, states, bounds, flag, least[deep], table, first, binning.patch, found)
    return np.ascontiguousarray(found[inner.slices])


@kernel
def _between(windows: Floats, first: Shape, apart: Shape, out: Floats) -> None:
    """Interpolate to patches. Beside tissue, a window of background counts for nothing."""
    sums, deep = np.empty(CHANNELS), int(apart[0] > 1)
    for k, j, i in np.ndindex(out.shape[:3]):
        z, y, x = (
            (first[0] + k + deep / 2) / apart[0],
            (first[1] + j + 0.5) / apart[1],
            (first[2] + i + 0.5) / apart[2],
        )
        sums[:], total = 0, 0.0
        for c in range(int(z), int(z) + 1 + deep):
            for b in range(int(y), int(y) + 2):
                for a in range(int(x), int(x) + 2):
                    near = (1 - abs(z - c)) * (1 - abs(y - b)) * (1 - abs(x - a))
                    weight = near * np.float64(windows[AMPLITUDE, c, b, a]) ** 3
                    total += weight
                    for n in range(CHANNELS):
                        sums[n] += weight * windows[n, c, b, a]
        for n in range(CHANNELS):
            out[k, j, i, n] = sums[n] / total


@kernel
def _smooth(bins: Floats, deep: int, out: Floats) -> None:
    """The mean of each bin and its neighbours."""
    depth, rows, columns = bins.shape
    sums = np.empty(columns + 2, np.float32)
    inner, share = sums[1:], np.float32(1 / (27 if deep else 9))
    for z, y in np.ndindex(depth, rows):
        sums[:], target = 0, out[z, y]
        for n in range(z - deep, z + deep + 1):
            plane = bins[min(max(n, 0), depth - 1)]
            above, own, below = plane[max(y - 1, 0)], plane[y], plane[min(y + 1, rows - 1)]
            for x in range(columns):
                inner[x] += above[x] + own[x] + below[x]
        sums[0], sums[columns + 1] = sums[1], sums[columns]
        for x in range(columns):
            target[x] = (sums[x] + sums[x + 1] + sums[x + 2]) * share


@kernel
def _compare(bins: Floats, smooth: Floats, table: Floats, first: Shape, patch: Shape, out: Bytes) -> None:
    """A bin strays if it passes the fine limit, or if with its neighbours it passes the wide one.

    The second finds what is no darker than the gaps between axons, but is wider.
    """
    depth, rows, columns = bins.shape
    deep, limits = int(patch[0] > 1), np.empty((CHANNELS, table.shape[2] * patch[2]), np.float32)
    level, wide, amplitude = (
        limits[LEVEL, first[2] :],
        limits[WIDE, first[2] :],
        limits[AMPLITUDE, first[2] :],
    )
    dark, bright = limits[FINE, first[2] :], limits[FINE + 1, first[2] :]
    dark_long, bright_long = limits[LONG, first[2] :], limits[LONG + 1, first[2] :]
    smooth_depth, fine_depth = np.float32(1.2 * _SMOOTH_DEPTH[deep]), np.float32(1.3 * _FINE_DEPTH[deep])
    for k, j in np.ndindex(table.shape[:2]):
        for i, n in np.ndindex(table.shape[2:]):
            for x in range(i * patch[2], (i + 1) * patch[2]):
                limits[n, x] = table[k, j, i, n]
        for z in range(max(k * patch[0] - first[0], 0), min((k + 1) * patch[0] - first[0], depth)):
            for y in range(max(j * patch[1] - first[1], 0), min((j + 1) * patch[1] - first[1], rows)):
                row, mean, target = bins[z, y], smooth[z, y], out[z, y]
                for x in range(columns):
                    offset, around = row[x] - level[x], mean[x] - level[x]
                    up, size = offset > 0, abs(offset)
                    around = around if up else -around
                    low, high, low_long, high_long, limit = (
                        dark[x],
                        bright[x],
                        dark_long[x],
                        bright_long[x],
                        wide[x],
                    )
                    alone, together = size / (high if up else low), around / limit
                    far = together if (together > alone) & (size >= np.float32(0.8) * around) else alone
                    far = far if (high_long if up else low_long) > np.float32(0.5) else np.float32(0)
                    side = (DARK + up) * (far > np.float32(0.6))
                    extreme = _SMOOTH_EXTREME * (around > smooth_depth * amplitude[x])
                    extreme += _FINE_EXTREME * (size > fine_depth * amplitude[x])
                    target[x] = side + _STRAYS * (far > 1) + extreme


@kernel
def _with_rims(states: Bytes, deep: int) -> Bytes:
    """A bin that strays more than half as far joins a neighbour that strays to the same side."""
    depth, rows, columns = states.shape
    out = np.zeros_like(states)
    for z, y in np.ndindex(depth, rows):
        row, target = states[z, y], out[z, y]
        for other in (row, states[max(z - deep, 0), y], states[min(z + deep, depth - 1), y]):
            _join(row, other, target)
        _join(row, states[z, max(y - 1, 0)], target)
        _join(row, states[z, min(y + 1, rows - 1)], target)
        _join(row[1:], row[: columns - 1], target[1:])
        _join(row[: columns - 1], row[1:], target)
    return out


@step
def _join(own: Bytes, other: Bytes, out: Bytes) -> None:
    for x in range(len(own)):
        out[x] |= (own[x] & other[x] & _SIDES) * (other[x] & _STRAYS != 0)


@kernel
def _add_round(
    image: Floats,
    bins: Floats,
    states: Bytes,
    bounds: tuple[Shape, Shape],
    flag: int,
    least_depth: float,
    table: Floats,
    first: Shape,
    patch: Shape,
    found: Bytes,
) -> None:
    """Flood each pit and peak within `bounds`. Along a fibre the flood runs away; in a cell it stays."""
    (start, stop), deep = bounds, int(patch[0] > 1)
    side = 2 * _MOST_RADIUS[deep] + 1
    marks = np.full((side if deep else 1, side, side), _FACE, np.uint8)
    marks[deep : len(marks) - deep, 1:-1, 1:-1] = 0
    pool = _Pool(marks.ravel(), np.empty((marks.size, 4), np.int32), np.empty(marks.size, np.int32))
    extreme, flat = np.zeros(image.shape[2], np.bool_), image.ravel()
    for plane, row in np.ndindex(stop[0] - start[0], stop[1] - start[1]):
        z, y = start[0] + plane, start[1] + row
        _extremes(image, states[z, y], flag, z, y, deep, extreme)
        for x in range(start[2], stop[2]):
            if (
                not extreme[x]
                or _is_amid_strays(states, z, y, x, deep)
                or not _is_summit(image, z, y, x, deep)
            ):
                continue
            k, j, i = (first[0] + z) // patch[0], (first[1] + y) // patch[1], (first[2] + x) // patch[2]
            offset, least = image[z, y, x] - table[k, j, i, LEVEL], least_depth * table[k, j, i, AMPLITUDE]
            sign, shallow, full = np.sign(offset), 0.3, 0.55
            if (
                table[k, j, i, ORIENTED] < 0.5
            ):  # It may be a bead on a lone axon, unless it is thick and alone.
                if deep and (flag == _FINE_EXTREME or (bins[z, y, x] - table[k, j, i, LEVEL]) / offset > 1.3):
                    continue
                shallow, full = 0.65 if deep or sign > 0 else 0.4, 0.65
            # In a section, a wide and shallow pit is the ground between other things.
            most = marks.size if deep else int(min(25 * (offset / least) ** 2, marks.size))
            most, drop = min(most, _MOST_FINE[deep]) if flag == _FINE_EXTREME else most, 0.0
            for share in (shallow, full):
                if max(share * abs(offset), least) == drop:
                    continue
                drop = max(share * abs(offset), least)
                count = _flood(flat, image.shape, (z, y, x), sign, drop, deep, most, pool)
                if not count:
                    break
                for n in range(count if _is_round(pool.piece, count, deep) else 0):
                    at = z + pool.piece[n, 0], y + pool.piece[n, 1], x + pool.piece[n, 2]
                    found[at] = max(found[at], DARK + (sign > 0))


@step
def _is_summit(image: Floats, z: int, y: int, x: int, deep: int) -> bool:
    """Whether it is the highest or lowest of all around it, at the corners too."""
    depth, rows, _ = image.shape
    least = most = image[z, y, x]
    for k in range(max(z - deep, 0), min(z + deep + 1, depth)):
        for j in (max(y - 1, 0), y, min(y + 1, rows - 1)):
            a, b, c = image[k, j, x - 1], image[k, j, x], image[k, j, x + 1]
            least, most = min(least, a, b, c), max(most, a, b, c)
    return image[z, y, x] == least or image[z, y, x] == most


@step
def _is_amid_strays(states: Bytes, z: int, y: int, x: int, deep: int) -> bool:
    """Such an obstacle has been found already."""
    depth, rows, columns = states.shape
    around = states[z, y, x] & states[z, y, max(x - 1, 0)] & states[z, y, min(x + 1, columns - 1)]
    around &= states[z, max(y - 1, 0), x] & states[z, min(y + 1, rows - 1), x]
    return bool(around & states[max(z - deep, 0), y, x] & states[min(z + deep, depth - 1), y, x] & _STRAYS)


@step
def _extremes(
    image: Floats, states: Bytes, flag: int, z: int, y: int, deep: int, out: NDArray[np.bool_]
) -> None:
    """Which bins of a row are clearly off the level, and above or below all that they touch."""
    depth, rows, columns = image.shape
    own, left, right = image[z, y, 1:], image[z, y], image[z, y, 2:]
    above, below = image[z, max(y - 1, 0), 1:], image[z, min(y + 1, rows - 1), 1:]
    before, behind = image[max(z - deep, 0), y, 1:], image[min(z + deep, depth - 1), y, 1:]
    flags, target = states[1:], out[1:]
    for x in range(columns - 2):
        a, b, c, d, e, f, value = left[x], right[x], above[x], below[x], before[x], behind[x], own[x]
        peak = (value > a) & (value >= b) & (value >= c) & (value >= d) & (value >= e) & (value >= f)
        pit = (value < a) & (value <= b) & (value <= c) & (value <= d) & (value <= e) & (value <= f)
        target[x] = (peak | pit) & (flags[x] & flag != 0)


@step
def _flood(
    image: Floats, shape: Any, seed: Shape, sign: float, drop: float, deep: int, most: int, pool: _Pool
) -> int:
    """Gather the bins that are joined to the seed and within `drop` of its value, and count them.

    It gives 0 if they are more than `most`, reach the pool's faces, or pass the seed's own value.
    """
    (marks, piece, stack), radius = pool, _MOST_RADIUS[deep]
    side, (depth, rows, columns) = 2 * radius + 1, shape
    origin = (seed[0] * rows + seed[1]) * columns + seed[2]
    top, count, waiting, closed = sign * image[origin], 1, 1, True
    piece[0, 0] = piece[0, 1] = piece[0, 2] = stack[0] = 0
    piece[0, 3] = (radius * deep * side + radius) * side + radius
    marks[piece[0, 3]] = _WET
    while waiting and closed:
        waiting -= 1
        k, j, i, mark = (
            piece[stack[waiting], 0],
            piece[stack[waiting], 1],
            piece[stack[waiting], 2],
            piece[stack[waiting], 3],
        )
        at, z, y, x = origin + (k * rows + j) * columns + i, seed[0] + k, seed[1] + j, seed[2] + i
        for c, b, a, exists in (
            (0, 0, -1, x > 0), (0, 0, 1, x < columns - 1), (0, -1, 0, y > 0), (0, 1, 0, y < rows - 1),
            (-1, 0, 0, deep > 0 and z > 0), (1, 0, 0, deep > 0 and z < depth - 1),
        ):  # fmt: skip
            if exists:  # no further branch, as it would be guessed wrongly half of the time
                value, beside = (
                    sign * image[np.uint64(at + (c * rows + b) * columns + a)],
                    np.uint64(mark + (c * side + b) * side + a),
                )
                is_wet, before = value > top - drop, marks[beside]
                is_new = is_wet & (before == 0)
                closed &= not (is_wet & ((before == _FACE) | (value > top)))
                piece[count, 0], piece[count, 1], piece[count, 2], piece[count, 3] = (
                    k + c,
                    j + b,
                    i + a,
                    beside,
                )
                marks[beside], stack[waiting] = before + _WET * is_new, count
                count, waiting = count + is_new, waiting + is_new
        closed &= count <= most
    for n in range(count):
        marks[piece[n, 3]] = 0
    return count if closed else 0


@step
def _is_round(piece: NDArray[np.int32], count: int, deep: int) -> bool:
    """By its second moments."""
    z = y = x = 0.0
    zz = yy = xx = count / 12
    zy = zx = yx = 0.0
    for n in range(count):
        k, j, i = piece[n, 0], piece[n, 1], piece[n, 2]
        z, y, x, zz, yy, xx = z + k, y + j, x + i, zz + k * k, yy + j * j, xx + i * i
        zy, zx, yx = zy + k * j, zx + k * i, yx + j * i
    z, y, x = z / count, y / count, x / count
    zz, yy, xx = zz / count - z * z, yy / count - y * y, xx / count - x * x
    zy, zx, yx = zy / count - z * y, zx / count - z * x, yx / count - y * x
    trace, squares = yy + xx + deep * zz, yy**2 + xx**2 + deep * zz**2 + 2 * (zy**2 + zx**2 + yx**2)
    determinant = zz * (yy * xx - yx**2) - zy * (zy * xx - yx * zx) + zx * (zy * yx - yy * zx)
    full = 4 / 3 * np.pi * np.sqrt(125 * determinant) if deep else 4 * np.pi * np.sqrt(12 * determinant)
    longest, others = _MOST_ELONGATION**2, 1 + deep
    return count > _LEAST_FILL * full and squares / trace**2 < (longest**2 + others) / (longest + others) ** 2
