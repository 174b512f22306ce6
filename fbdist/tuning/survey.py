"""What samples of a scan suggest for the mask and the scales. docs/parameters.md gives the reasoning."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.errors import InputError
from fbdist.formats.scan import Scan
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import box_around
from fbdist.methods.thresholds import otsu_bin
from fbdist.tuning.probes import by_promise, probe

_SIGMAS = np.array([0.7, 1, 1.4, 2, 2.8, 4, 5.6])
#: The gradient's energy falls as this power of σ for a clean edge, and as −(dimensions + 2) for white noise.
_EDGE_SLOPE = -1.0
#: A scale is clear of noise if its slope has gone at most this part of the way from the one to the other.
#: More is allowed where a mask leaves out the background, whose noise the samples still hold.
_CLEAR, _CLEAR_IF_MASKED = 0.05, 0.2
#: Otsu's separation is 0.64 for one normal distribution, and 0.75 for a uniform one.
_TWO_CLASSES = 0.75


@dataclass(frozen=True)
class Survey:
    lowest: float
    highest: float
    #: None if the scan has no background to leave out.
    min_intensity: float | None
    #: The fraction of the samples that `min_intensity` keeps.
    kept: float
    sigma_vox: float
    rho_vox: float
    noisy: bool


def survey(scan: Scan, grid: Grid) -> Survey:
    probes = probe(scan, scan.shape, scan.chunked)
    values = np.concatenate([p.voxels.ravel() for p in probes]).astype(np.float64)
    if not (values := values[np.isfinite(values)]).size:
        raise InputError(f"{scan.location}: all {len(probes)} samples of it are NaN. Check the file.")
    threshold = background_threshold(values)
    size = (1, 192, 192) if scan.shape[0] == 1 else (48 if scan.chunked else 32, 64, 64)
    best = by_promise(probes, threshold, None)[: 2 if scan.chunked else 1]
    samples = [scan.read(box_around(p.centre, size, scan.shape)) for p in best]
    sigma, noisy = gradient_scale(samples, grid, _CLEAR if threshold is None else _CLEAR_IF_MASKED)
    kept = 1.0 if threshold is None else float(np.mean(values >= threshold))
    return Survey(values.min(), values.max(), threshold, kept, sigma, round(3 * sigma + 3) / 2, noisy)


def background_threshold(values: NDArray[np.float64]) -> float | None:
    """A level that parts bright tissue from a darker background, if the values show both."""
    if np.count_nonzero(values) and len(np.unique(values[:: 1 + len(values) // 5000])) > 2:
        values = values[values != 0]  # padding, unless the scan is a mere segmentation
    values = values.clip(*np.quantile(values, [0.001, 0.999]))
    if values.min() == values.max():
        return None
    otsu, separation = _otsu(values)
    dark = values[values < otsu]
    level = np.median(dark)
    spread = 1.4826 * np.median(np.abs(dark - level))
    if separation < _TWO_CLASSES and otsu < level + 4 * spread:
        return None
    # Below Otsu's level where the background allows, since streamlines end at the mask's edge.
    return float(min(otsu, max(level + 4 * spread, (level + otsu) / 2)))


def _otsu(values: NDArray[np.float64]) -> tuple[float, float]:
    """The threshold, and the part of the variance that lies between its two classes."""
    counts, edges = np.histogram(values, 256)
    last = otsu_bin(edges[1:], counts)
    threshold = edges[1 + last + (1 + np.flatnonzero(counts[last + 1 :])[0]) // 2]
    dark = values < threshold
    between = dark.mean() * (1 - dark.mean()) * (values[dark].mean() - values[~dark].mean()) ** 2
    return float(threshold), float(between / values.var())


def gradient_scale(samples: list[NDArray[Any]], grid: Grid, allowance: float) -> tuple[float, bool]:
    """The finest σ, in voxels, whose gradients come from structure, and whether none is clear of noise."""
    energy, dimensions = np.zeros(len(_SIGMAS)), 3
    for sample in samples:
        known = sample[np.isfinite(sample)].astype(np.float64)
        if not known.size or not known.std():
            continue
        voxels = np.nan_to_num((sample - known.mean()) / known.std(), posinf=0, neginf=0).astype(np.float32)
        fine = [a for a in range(3) if sample.shape[a] >= 8 and grid.voxel_um[a] < 2 * grid.vox_um]
        dimensions = len(fine)
        for n, sigma in enumerate(_SIGMAS if fine else []):
            energy[n] += np.mean(ndimage.gaussian_gradient_magnitude(voxels, sigma, axes=fine) ** 2)
    if not energy.all():
        return 1.0, False
    slopes = np.diff(np.log(energy)) / np.diff(np.log(_SIGMAS))
    clear = slopes >= _EDGE_SLOPE - allowance * (dimensions + 1)
    if clear.any():
        return float(_SIGMAS[clear.argmax()]), False
    # Failing that, the first scale that is clearer than those on either side, or else a wide one.
    peaks = np.flatnonzero((slopes[1:-1] > slopes[:-2]) & (slopes[1:-1] > slopes[2:]))
    return float(_SIGMAS[1 + peaks[0] if len(peaks) else -2]), True
