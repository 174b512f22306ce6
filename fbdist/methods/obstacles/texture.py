"""What the fibres' texture looks like around each place: how bright it is, and how far it strays.

    voxels → bins (about 2σ wide) → patches (64 bins) → windows (overlapping, some hundreds of patches)

A window takes its most textured patches for fibre, so background and the insides of vessels have no say,
however much of it they fill. All its statistics are ranks, which the remaining walls hardly move.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.geometry.grid import Grid
from fbdist.methods.tensor.normalisation import Normalisation

Floats = NDArray[np.float32]

#: Of a patch: its smoothed value, its extremes, its texture's amplitude, and six products of unit gradients.
_SMOOTH, _LEAST, _MOST, _AMPLITUDE, _PRODUCTS, _PATCH_CHANNELS = 0, 1, 2, 3, 4, 10
#: Of a window. `AMPLITUDE` is its texture's, and zero if it has no data. `WIDE` is how far a smoothed bin may
#: stray from `LEVEL`, `FINE` how far a single one may, and `LONG` is 1 if what strays further is an obstacle
#: whatever its shape; these two have a channel for dark and one for bright. `ORIENTED` is 1 among fibres.
AMPLITUDE, LEVEL, WIDE, FINE, LONG, ORIENTED, CHANNELS = 0, 1, 2, 3, 5, 7, 8
#: Patches from one window to the next.
STEP = 4
_LEAST_DEPTH = 8
_WIDE_SPREADS = 3.8
#: The share of gradients that a direction explains, above which texture counts as fibres.
_LEAST_ORIENTED = 0.18


@dataclass(frozen=True)
class Binning:
    """How a scan is cut into bins, patches and windows."""

    #: Voxels along each side of a bin.
    bin: Shape
    #: Whether each slice is taken by itself.
    flat: bool

    @classmethod
    def of(cls, grid: Grid, sigma_um: float) -> "Binning":
        flat = grid.shape[0] < _LEAST_DEPTH
        depth, rows, columns = grid.whole_voxels(max(2, int(1.4 * sigma_um / grid.vox_um)) * grid.vox_um)
        return cls((1 if flat else depth, rows, columns), flat)

    @property
    def patch(self) -> Shape:
        """In bins."""
        return (1, 8, 8) if self.flat else (4, 4, 4)

    @property
    def step(self) -> Shape:
        """In patches."""
        return 1 if self.flat else STEP, STEP, STEP

    @property
    def reach(self) -> Shape:
        """The patches on either side of a window's middle, which is the first corner of a patch."""
        return (0, 6, 6) if self.flat else (4, 4, 4)

    def windows_around(self, bins: Box) -> Box:
        """The windows between which some bins lie."""
        steps = bins.coarsened(self.patch).coarsened(self.step)
        return Box(steps.start, three(n + (s > 1) for n, s in zip(steps.stop, self.step, strict=True)))

    def bins_under(self, windows: Box) -> Box:
        """Which may pass the scan's faces."""
        middles = windows.scaled(self.step)
        last = three(n - s * (s > 1) for n, s in zip(middles.stop, self.step, strict=True))
        return Box(middles.start, last).grown(self.reach).scaled(self.patch)


def binned(voxels: NDArray[Any], bin: Shape, normalisation: Normalisation) -> Floats:
    """The mean of each bin, normalised. It is NaN if any voxel is."""
    if voxels.dtype not in (np.uint8, np.uint16, np.float32):
        voxels = voxels.astype(np.float64)
    out = np.empty(three(map(ceil_div, voxels.shape, bin)), np.float32)
    _bin(np.ascontiguousarray(voxels), bin, *normalisation, out)
    return out


@kernel
def _bin(voxels: NDArray[Any], bin: Shape, offset: float, gain: float, out: Floats) -> None:
    depth, rows, columns = voxels.shape
    side, sums = bin[2], np.empty(columns)
    for k, j in np.ndindex(out.shape[:2]):
        sums[:], count, target = 0, 0, out[k, j]
        for z in range(k * bin[0], min(depth, (k + 1) * bin[0])):
            for y in range(j * bin[1], min(rows, (j + 1) * bin[1])):
                row, count = voxels[z, y], count + 1
                for x in range(columns):
                    sums[x] += row[x]
        whole, share = columns // side, 1 / (count * side)
        if side == 2:  # the usual case, which the compiler vectorises
            for i in range(whole):
                target[i] = ((sums[2 * i] + sums[2 * i + 1]) * share - offset) * gain
        for i in range(whole if side == 2 else 0, len(target)):
            total, width = 0.0, min(side, columns - i * side)
            for x in range(width):
                total += sums[i * side + x]
            target[i] = (total / (count * width) - offset) * gain


def describe_windows(bins: Floats, held: Box, windows: Box, binning: Binning) -> Floats:
    """The table (channel, z, y, x) of some windows, from an array that holds the box `held` of bins."""
    shape = three(n // side for n, side in zip(bins.shape, binning.patch, strict=True))
    patches = np.empty((*shape, _PATCH_CHANNELS), np.float32)
    _describe_patches(bins, binning.patch, patches)
    out, origin = np.zeros((CHANNELS, *windows.shape), np.float32), held.coarsened(binning.patch)
    first = binning.bins_under(windows).coarsened(binning.patch).relative_to(origin).start
    _describe_windows(patches, first, binning.step, three(max(1, 2 * n) for n in binning.reach), out)
    return out


@kernel
def _describe_patches(bins: Floats, patch: Shape, out: Floats) -> None:
    """A patch is eight cubes of 2 × 2 × 2 bins, or sixteen squares.

    Its amplitude is that of the second smoothest cube or fourth smoothest square, which few walls cross.
    """
    deep = int(patch[0] > 1)
    rank, calmest = 2 if deep else 4, np.empty(4, np.float32)
    for k, j, i in np.ndindex(out.shape[:3]):
        z0, y0, x0 = k * patch[0], j * patch[1], i * patch[2]
        least, most, total = np.float32(np.inf), np.float32(-np.inf), np.float32(0)
        xx = yy = zz = xy = xz = yz = np.float32(0)
        calmest[:] = np.inf
        for z in range(z0, z0 + patch[0], 2):
            for y in range(y0, y0 + patch[1], 2):
                for x in range(x0, x0 + patch[2], 2):
                    a, b, c, d = bins[z, y, x], bins[z, y, x + 1], bins[z, y + 1, x], bins[z, y + 1, x + 1]
                    w = z + deep
                    e, f, g, h = bins[w, y, x], bins[w, y, x + 1], bins[w, y + 1, x], bins[w, y + 1, x + 1]
                    least, most = min(least, a, b, c, d, e, f, g, h), max(most, a, b, c, d, e, f, g, h)
                    total += a + b + c + d + e + f + g + h
                    gx = (b - a) + (d - c) + (f - e) + (h - g)
                    gy = (c - a) + (d - b) + (g - e) + (h - f)
                    gz = (e - a) + (f - b) + (g - c) + (h - d)
                    twist_z = (a - b) - (c - d) + (e - f) - (g - h)
                    twist_y, twist_x = (
                        (a - b) + (c - d) - (e - f) - (g - h),
                        (a - c) + (b - d) - (e - g) - (f - h),
                    )
                    square = gx * gx + gy * gy + gz * gz
                    variance = square + twist_z * twist_z + twist_y * twist_y + twist_x * twist_x
                    for n in range(4):
                        calmest[n], variance = min(calmest[n], variance), max(calmest[n], variance)
                    share = np.float32(1) / max(square, np.float32(1e-30))
                    xx, yy, zz = xx + gx * gx * share, yy + gy * gy * share, zz + gz * gz * share
                    xy, xz, yz = xy + gx * gy * share, xz + gx * gz * share, yz + gy * gz * share
        middle, first = np.float32(0), 0 if deep else 2
        for z in range(z0, z0 + 1 + 2 * deep):
            for y in range(y0 + first, y0 + first + 3):
                middle += bins[z, y, x0 + first] + bins[z, y, x0 + first + 1] + bins[z, y, x0 + first + 2]
        to = out[k, j, i]
        to[_SMOOTH], to[_LEAST], to[_MOST] = middle / (27 if deep else 9), least, most
        to[_AMPLITUDE] = np.sqrt(calmest[rank - 1]) / 8 if np.isfinite(total) else np.nan
        for n, product in enumerate((xx, yy, zz, xy, xz, yz)):
            to[_PRODUCTS + n] = product


@kernel
def _describe_windows(patches: Floats, first: Shape, step: Shape, size: Shape, out: Floats) -> None:
    members = np.empty((size[0] * size[1] * size[2], _PATCH_CHANNELS), np.float32)
    for k, j, i in np.ndindex(out.shape[1:]):
        z0, y0, x0, count = first[0] + k * step[0], first[1] + j * step[1], first[2] + i * step[2], 0
        for z in range(max(z0, 0), min(z0 + size[0], patches.shape[0])):
            for y in range(max(y0, 0), min(y0 + size[1], patches.shape[1])):
                for x in range(max(x0, 0), min(x0 + size[2], patches.shape[2])):
                    for n in range(_PATCH_CHANNELS):
                        members[count, n] = patches[z, y, x, n]
                    count += np.isfinite(patches[z, y, x, _AMPLITUDE])
        if count >= 4:
            _describe(members[:count], size[0] > 1, out[:, k, j, i])


@kernel
def _describe(patches: Floats, deep: bool, out: Floats) -> None:
    amplitude, smooth = patches[:, _AMPLITUDE], patches[:, _SMOOTH]
    fibre = np.flatnonzero(amplitude >= 0.5 * _rank(amplitude.copy(), 0.96))
    # A patch that a wall crosses spans much more than its amplitude accounts for.
    uneven = (patches[:, _MOST] - patches[:, _LEAST])[fibre] / np.maximum(amplitude[fibre], np.float32(1e-20))
    limit = _rank(uneven.copy(), max(0.45, min(1.0, 16 / len(fibre))))
    if deep:  # in a narrow bundle, most patches hold a wall
        limit = min(limit, max(7.5, _rank(uneven.copy(), min(1.0, 7 / len(fibre)))))
    even = fibre[uneven <= limit]
    level, spread = _densest_half(smooth[even])
    # A picture without noise has no spread to go by.
    floor = 0.01 * (patches[:, _MOST].max() - patches[:, _LEAST].min())
    out[AMPLITUDE], out[LEVEL] = max(_rank(amplitude[fibre], 0.5), 1e-6), level
    wide = _WIDE_SPREADS * spread
    is_narrow = (
        deep and len(fibre) < 0.25 * len(patches) and _rank(uneven.copy(), min(1.0, 3 / len(fibre))) < 7.5
    )
    # A few patches give a poor spread, which their amplitude keeps within bounds.
    wide = min(wide, 8 * out[AMPLITUDE]) if is_narrow else wide
    out[WIDE] = wide = max(wide, 5.5 * out[AMPLITUDE] * (deep and len(even) < 32), floor)
    # Lone fibres on a plain ground: few patches have texture, it is uneven, and its level is the ground's.
    is_sparse = (
        len(fibre) < 0.25 * len(patches)
        and not is_narrow
        and _rank(uneven, 0.25) > 9
        and abs(level - _rank(smooth.copy(), 0.5)) < 0.7 * wide
    )
    fibre = even[np.abs(smooth[even] - level) <= wide]
    plain = np.ones(len(fibre), np.bool_)
    for side, sign, far in ((0, -1, _LEAST), (1, 1, _MOST)):
        # Texture need not be symmetric: bright axons stray far above their level, and little below it.
        peaks = np.float32(sign) * (patches[:, far][fibre] - level)
        out[FINE + side] = max((2.2 if deep else 2.6) * _rank(peaks.copy(), 0.3), wide)
        plain &= peaks <= out[FINE + side]
    oriented = wide > floor and not is_sparse and _orientedness(patches, fibre[plain], deep) > _LEAST_ORIENTED
    for side, sign, near in ((0, -1, _MOST), (1, 1, _LEAST)):
        # What is thick enough to hold whole patches shows whether it is empty, or is other tissue.
        inside = amplitude[(sign * (smooth - level) > wide) & (sign * (patches[:, near] - level) > 0)]
        texture = _rank(inside, 0.5) / out[AMPLITUDE] if len(inside) else 0.6
        is_tissue = texture > 0.85 and len(inside) >= 0.05 * len(patches)
        out[LONG + side] = texture < 0.45 or (oriented and not is_tissue)
    out[ORIENTED] = oriented


@kernel
def _rank(values: Floats, share: float) -> float:
    """The value that this share of the others lies below, by Hoare's selection. It reorders them."""
    low, high, wanted = 0, len(values) - 1, int(share * (len(values) - 1) + 0.5)
    while low < high:
        pivot, below = values[(low + high) // 2], low
        for n in range(low, high + 1):  # without a branch, which would be guessed wrongly half of the time
            value = values[n]
            values[n], values[below] = values[below], value
            below += value < pivot
        if wanted < below:
            high = below - 1
            continue
        for n in range(below, high + 1):
            value = values[n]
            values[n], values[below] = values[below], value
            below += value == pivot
        if wanted < below:
            break
        low = below
    return values[wanted]


@kernel
def _densest_half(values: Floats) -> tuple[Any, float]:
    """The middle of the densest half of some values, and the spread of a normal distribution like it."""
    level = np.float32(_rank(values, 0.5))
    for _ in range(2):
        near = np.abs(values - level)
        level = np.float32(_rank(values[near <= _rank(near.copy(), 0.6)], 0.5))
    return level, 1.48 * _rank(np.abs(values - level), 0.5)


@kernel
def _orientedness(patches: Floats, chosen: NDArray[np.intp], deep: bool) -> float:
    """From 0 for gradients in all directions to about 1 for fibres, less what chance gives so few."""
    sums = np.zeros(6)
    for n in chosen:
        for m in range(6):
            sums[m] += patches[n, _PRODUCTS + m]
    xx, yy, zz, xy, xz, yz = sums
    count, dimensions = xx + yy + zz, 3 if deep else 2
    if count < 1:
        return 0.0
    squares = (xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / count**2
    return np.sqrt(max(dimensions * (dimensions - 1) * (squares - 1 / dimensions - 3 / count), 0.0))
