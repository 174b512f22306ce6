"""What kind of scan some samples show, and the mask and scales for it. docs/parameters.md says how."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.errors import InputError
from fbdist.formats.scan import Scan
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import box_around
from fbdist.methods.ground import Ground, Shade, find_background, find_lone_fibres, sparing_texture
from fbdist.methods.obstacles.finding import obstacle_voxels, oriented_share
from fbdist.methods.patches import CLEAR, COARSE_UM, Patches, patches_of, widened
from fbdist.tuning.probes import Probe, apart, by_promise, probe
from fbdist.tuning.tile_sample import TileSample

Kind = Literal["dense", "sparse"]
Samples = list[NDArray[Any]]

_SIGMAS = np.array([0.7, 1, 1.4, 2, 2.8, 4, 5.6])
#: The gradient's energy falls as this power of σ for a clean edge, and as −(dimensions + 2) for white noise.
_EDGE_SLOPE = -1.0
#: A scale is clear of noise if its slope has gone at most this part of the way from the one to the other.
#: More is allowed beside a background, whose noise the samples still hold.
_CLEAR, _CLEAR_IF_MASKED = 0.05, 0.2
#: In a plane, wider scales only find more outlines.
_MOST_SECTION_SIGMA = 2.0
#: Voxels are uneven if their longest side is this many times their shortest.
_UNEVEN = 1.5
OTHER_SHADE: dict[Shade, Shade] = {"bright": "dark", "dark": "bright"}


@dataclass(frozen=True)
class Hints:
    """What the user knows of the scan. None leaves it to the samples."""

    kind: Kind | None = None
    fibres: Shade | None = None
    background: Shade | Literal["none"] | None = None


@dataclass(frozen=True)
class Survey:
    lowest: float
    highest: float
    kind: Kind
    #: What the mask leaves out, if anything.
    ground: Ground | None
    sigma_vox: float
    rho_vox: float
    #: Of the textured parts of the samples at that σ, without their obstacles.
    patches: Patches
    #: The share of the sampled tissue that `ignore: auto` names, or None if it would do harm.
    ignored: float | None = None
    #: Whether the clearer texture lies in the darker or the brighter part of the tissue.
    fibres: Shade = "bright"
    #: If `fibres` is given: by what share of the tissue's mean they stand out. None if it is all alike.
    margin: float | None = None

    @property
    def is_faint(self) -> bool:
        return self.kind == "dense" and self.patches.are_faint


def intensity_range(scan: Scan | TileSample, probes: list[Probe] | None = None) -> tuple[float, float]:
    probes = probes or probe(scan, scan.shape, scan.chunked)
    values = np.concatenate([p.voxels.ravel() for p in probes]).astype(np.float64)
    if not (values := values[np.isfinite(values)]).size:
        raise InputError(f"{scan.location}: all {len(probes)} samples of it are NaN. Check the file.")
    return values.min(), values.max()


def survey(scan: Scan | TileSample, grid: Grid, hints: Hints) -> Survey:
    probes = probe(scan, scan.shape, scan.chunked)
    span = intensity_range(scan, probes)
    background = None
    if hints.background != "none":
        background = find_background([p.voxels[0] for p in probes], hints.background)
    samples = _samples(scan, probes, background)
    voxel = three(side / grid.vox_um for side in grid.voxel_um)
    is_coarse = grid.vox_um >= COARSE_UM
    grid = Grid(grid.shape, voxel)

    if ground := _lone_fibres(samples, grid, background, hints):
        sigma = max(1.0 if _thickness(samples, ground) < 3 else 1.4, _even_scale(grid))
        return Survey(
            *span,
            "sparse",
            ground,
            sigma,
            2 * sigma,
            _patches(samples, grid, sigma),
            None,
            OTHER_SHADE[ground.shade],
        )
    obstacles = [obstacle_voxels(sample, Grid(sample.shape, voxel), 1) for sample in samples]
    at_each = [
        _patches(samples, grid, sigma, obstacles)
        for sigma in _SIGMAS[: 4 if grid.shape[0] == 1 else -1].tolist()
    ]
    if background:  # only clear fibres may overrule it
        is_kept = hints.background or not _clearest(at_each)
        background = sparing_texture(background, samples, obstacles) or (background if is_kept else None)
    tissue = [np.isfinite(s) & (~background.holds(s) if background else True) for s in samples]
    sigma = _clearest(at_each) or _unclear_scale(samples, grid, at_each, background, is_coarse)
    sigma = max(sigma, _even_scale(grid))
    patches, plain = at_each[_SIGMAS.tolist().index(sigma)], _patches(samples, grid, sigma)
    in_job = (obstacle_voxels(sample, Grid(sample.shape, voxel), sigma) for sample in samples)
    found = sum(int((o & t).sum()) for o, t in zip(in_job, tissue, strict=True))
    is_harmless = len(patches.clarity) > 0 and patches.typical("clarity") > plain.typical("clarity") - 0.1
    ignored = found / max(1, sum(int(t.sum()) for t in tissue)) if is_harmless else None
    rho = (
        max(3, round(3 * sigma + 3) / 2)
        if grid.shape[0] > 1
        else round(6 * sigma if patches.are_faint else 3 * sigma + 2)
    )
    fibres = hints.fibres or _clearer_shade(samples, tissue, obstacles, grid, sigma)
    margin = hints.fibres and _margin(probes, background, hints.fibres, span[0])
    shown = patches if is_harmless else plain
    return Survey(*span, "dense", background, sigma, rho, shown, ignored, fibres, margin)


def _margin(probes: list[Probe], ground: Ground | None, fibres: Shade, lowest: float) -> float | None:
    """A tenth of the way from the scan's darkest to the tissue's mean, which an offset does not change."""
    planes = np.array([probe.voxels[0] for probe in probes], np.float64)
    tissue = np.isfinite(planes) & (~ground.holds(planes) if ground else True)
    share, sums = (ndimage.uniform_filter(np.where(tissue, each, 0.0), (1, 13, 13)) for each in (1, planes))
    if not (values := (sums / share.clip(0.5))[share > 0.95]).size:
        return None
    mean, step = values.mean(), 0.1 * (values.mean() - lowest)
    beyond = values > mean + 2 * step if fibres == "bright" else values < mean - 2 * step
    return float(min(step / max(abs(mean), 1e-30), 99)) if beyond.mean() > 0.01 else None


def _samples(scan: Scan | TileSample, probes: list[Probe], background: Ground | None) -> Samples:
    """Boxes where the probes show the most texture, and the one that holds the most extreme voxels."""
    size, count = (
        ((1, 256, 256), 6) if scan.shape[0] == 1 else ((48, 64, 64), 4) if scan.chunked else ((32, 64, 64), 2)
    )
    best = by_promise(probes, *(background.limits if background else (None, None)))
    chosen = apart([best[0], max(probes, key=lambda probe: probe.excess), *best[1:]], size, count)
    return [scan.read(box_around(p.centre, size, scan.shape)) for p in chosen]


def _patches(
    samples: Samples, grid: Grid, sigma: float, obstacles: list[NDArray[np.bool_]] | None = None
) -> Patches:
    side = 5 * (sigma + 1) if grid.shape[0] > 1 else 8 * (sigma + 1)
    usable = [~widened(o, grid.voxel_um, sigma) for o in obstacles] if obstacles else [None] * len(samples)
    parts = (patches_of(s, grid.voxel_um, sigma, side, u) for s, u in zip(samples, usable, strict=True))
    return Patches.joined(parts).textured()


def _lone_fibres(samples: Samples, grid: Grid, background: Ground | None, hints: Hints) -> Ground | None:
    shade = OTHER_SHADE[hints.fibres] if hints.fibres else None
    if hints.kind == "sparse":
        return find_lone_fibres(samples, grid.voxel_um, shade, is_certain=True)
    # Packed axons, and thin vessels in white matter, are long and thin as well.
    if hints.kind == "dense" or oriented_share(samples, grid, 1) > 0.6:
        return None
    ground = find_lone_fibres(samples, grid.voxel_um, shade)
    if ground is None and background:  # they may lie in tissue that glows a little
        inside = [np.where(background.holds(sample), np.nan, sample) for sample in samples]
        ground = find_lone_fibres(inside, grid.voxel_um, shade or background.shade)
    return ground


def _thickness(samples: Samples, ground: Ground) -> float:
    """The radius, in voxels, that a quarter of the fibres' voxels lie deeper than."""
    fibres = [fibre for sample in samples if (fibre := np.isfinite(sample) & ~ground.holds(sample)).any()]
    depths = [ndimage.distance_transform_edt(fibre)[fibre] for fibre in fibres if not fibre.all()]
    return float(np.quantile(np.concatenate(depths), 0.75)) if depths else 0.0


def _clearest(at_each: list[Patches]) -> float | None:
    """The finest σ at which the texture is nearly as clear as at any, if it is clear at all."""
    unclear = 1 - np.array([patches.typical("clarity", 0.7) for patches in at_each])
    if unclear.min() > 1 - CLEAR:
        return None
    # Wider still, what is clear is the outline of a whole bundle.
    unclear = unclear[: np.argmax(unclear <= 1 - CLEAR) + 2]
    return float(_SIGMAS[np.argmax(unclear <= max(1.5 * unclear.min(), 0.025))])


def _even_scale(grid: Grid) -> float:
    """The finest σ that is as wide across thick slices as within them. A finer one turns noise toward z."""
    thickest = max(grid.voxel_um[grid.shape[0] == 1 :])
    enough = _SIGMAS.searchsorted(_SIGMAS[0] * thickest - 0.01) if thickest >= _UNEVEN else 0
    return float(_SIGMAS[min(enough, 3 if grid.shape[0] == 1 else len(_SIGMAS) - 2)])


def _unclear_scale(
    samples: Samples, grid: Grid, at_each: list[Patches], background: Ground | None, is_coarse: bool
) -> float:
    """σ for a scan whose texture is clear at no scale."""
    if grid.shape[0] == 1 and at_each[1].are_faint and not is_coarse:
        return _MOST_SECTION_SIGMA  # the finest scales then follow the grain of the noise
    sigma = _clear_of_noise(samples, grid, _CLEAR_IF_MASKED if background else _CLEAR)
    clarity = np.array([patches.typical("clarity", 0.8) for patches in at_each])
    # A wide scale must be worth it.
    finest = _SIGMAS[
        np.argmax(clarity >= clarity[min(_SIGMAS.tolist().index(sigma), len(clarity) - 1)] - 0.02)
    ]
    return float(min(finest, 1.0) if is_coarse else finest)


def _clear_of_noise(samples: Samples, grid: Grid, allowance: float) -> float:
    """The finest σ whose gradients come from structure, whether that is fibre or not."""
    energy, dimensions = np.zeros(len(_SIGMAS)), 3
    for sample in samples[:2]:
        known = sample[np.isfinite(sample)].astype(np.float64)
        if not known.size or not known.std():
            continue
        voxels = np.nan_to_num((sample - known.mean()) / known.std(), posinf=0, neginf=0).astype(np.float32)
        fine = [a for a in range(3) if sample.shape[a] >= 8 and grid.voxel_um[a] < 2 * grid.vox_um]
        dimensions = len(fine)
        for n, sigma in enumerate(_SIGMAS if fine else []):
            energy[n] += np.mean(ndimage.gaussian_gradient_magnitude(voxels, sigma, axes=fine) ** 2)
    if not energy.all():
        return 1.0
    slopes = np.diff(np.log(energy)) / np.diff(np.log(_SIGMAS))
    clear = slopes >= _EDGE_SLOPE - allowance * (dimensions + 1)
    if clear.any():
        return float(_SIGMAS[clear.argmax()])
    # Failing that, the first scale that is clearer than those on either side, or else a wide one.
    peaks = np.flatnonzero((slopes[1:-1] > slopes[:-2]) & (slopes[1:-1] > slopes[2:]))
    return float(_SIGMAS[1 + peaks[0] if len(peaks) else -2])


def _clearer_shade(
    samples: Samples,
    tissue: list[NDArray[np.bool_]],
    obstacles: list[NDArray[np.bool_]],
    grid: Grid,
    sigma: float,
) -> Shade:
    """White matter is taken to be the half of the tissue whose texture is the more oriented."""
    smooth = [ndimage.uniform_filter(np.nan_to_num(sample.astype(np.float64)), 7) for sample in samples]
    if not (values := np.concatenate([s[t] for s, t in zip(smooth, tissue, strict=True)])).size:
        return "bright"
    middle, clarity = np.median(values), {}
    for shade, compare in (("bright", np.less), ("dark", np.greater)):
        others = [o | ~t | compare(s, middle) for s, t, o in zip(smooth, tissue, obstacles, strict=True)]
        clarity[shade] = _patches(samples, grid, sigma, others).typical("clarity")
    return "dark" if clarity["dark"] > clarity["bright"] + 0.03 else "bright"
