"""What two images say about the small shift that is left between them, cell by cell (Lucas and Kanade)."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fbdist.compiled import kernel
from fbdist.methods.planar.raster import Doubles, Places, Raster
from fbdist.methods.simd import Floats

_WINDOW = 11
#: Neighbouring pixels share their noise once smoothed: about this many count as one.
_PIXELS_PER_SAMPLE = 10


class Evidence(NamedTuple):
    """A cell's best shift d = (x, y), in samples of the images, solves `precision` · d = `pull`."""

    #: (y, x, 2, 2).
    precision: Doubles
    #: (y, x, 2).
    pull: Doubles
    #: Of the two images as they lie now.
    correlation: float


def texture(image: Raster) -> Raster:
    """The image with its local mean and contrast taken out, as both differ between views of one tissue."""
    known = np.isfinite(image.values[0])
    values = np.where(known, image.values[0], np.float32(0))
    values /= np.abs(values).max() + np.float32(1e-37)
    cover = 1 if known.all() else ndimage.uniform_filter(known.astype(np.float32), _WINDOW) + np.float32(1e-6)
    detail = ndimage.gaussian_filter(values, 1, radius=2) - ndimage.uniform_filter(values, _WINDOW) / cover
    known = known if known.all() else ndimage.minimum_filter(known, 5)
    detail *= known
    power = np.abs(ndimage.uniform_filter(detail * detail, _WINDOW) / cover)
    lively = power[::4, ::4][power[::4, ::4] > 1e-10]
    detail /= np.sqrt(power + np.float32(0.2 * np.median(lively) if lively.size else np.inf))
    return image.holding(np.where(known, detail, np.nan)[None])


def compare(fixed: Raster, moving: Raster, places: Places, cell: int) -> Evidence:
    """Both images are textures, and `places` is where the fixed one's samples lie in the moving one."""
    sums = np.zeros((-(-fixed.shape[0] // cell), -(-fixed.shape[1] // cell), 8))
    _add_up(np.ascontiguousarray(fixed.values[0]), moving.at(places)[0], cell, sums)
    ff, mm, fm = sums[..., 5], sums[..., 6], sums[..., 7]
    # Where the views differ, as at fibres that one of them sees end on, a cell counts for little.
    alike = fm.clip(0) ** 2 / (ff * mm + 1e-9)
    weight = (alike + 0.01) / (1.05 - alike) / _PIXELS_PER_SAMPLE
    weighted = sums[..., :5] * weight[..., None]
    precision = weighted[..., [0, 1, 1, 2]].reshape(*weight.shape, 2, 2)
    return Evidence(precision, weighted[..., 3:], float(fm.sum() / np.sqrt(ff.sum() * mm.sum() + 1e-9)))


@kernel
def _add_up(fixed: Floats, moved: Floats, cell: int, sums: Doubles) -> None:
    both = fixed + moved
    for j in range(1, fixed.shape[0] - 1):
        for n in range(sums.shape[1]):
            xx = xy = yy = xr = yr = ff = mm = fm = 0.0
            for i in range(max(1, n * cell), min(fixed.shape[1] - 1, (n + 1) * cell)):
                gx, gy = 0.25 * (both[j, i + 1] - both[j, i - 1]), 0.25 * (both[j + 1, i] - both[j - 1, i])
                f, m = fixed[j, i], moved[j, i]
                if np.isfinite(gx + gy + both[j, i]):
                    xx, xy, yy = xx + gx * gx, xy + gx * gy, yy + gy * gy
                    xr, yr = xr + gx * (f - m), yr + gy * (f - m)
                    ff, mm, fm = ff + f * f, mm + m * m, fm + f * m
            for k, value in enumerate((xx, xy, yy, xr, yr, ff, mm, fm)):
                sums[j // cell, n, k] += value
