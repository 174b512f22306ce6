"""Reasons not to believe a finished result, from a few samples of it. docs/doubts.md gives each rule.

The tensor gives a direction wherever the intensity changes, whether or not a fibre is the cause.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.figures.sampling import sample_of
from fbdist.files.overlap import side_by_side
from fbdist.geometry.box import Box, Triple, ceil_div, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import box_around, random_boxes, spread_boxes
from fbdist.job.model import Job
from fbdist.methods.binning import spread_over
from fbdist.methods.ground import find_background, find_lone_fibres, sparing_texture
from fbdist.methods.patches import CLEAR, COARSE_UM, NOISE, Patches, patches_of, widened
from fbdist.methods.tensor.filters import Scale
from fbdist.modalities.tensor.method import TensorMethod
from fbdist.stages.orientation.directions import Directions
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.volume import Volume
from fbdist.words import format_length

_MOST_TRIED, _SAMPLES, _MOST_POINTS = 40, 6, 120
_AT_ONCE = 8
#: Fewer patches are no evidence.
_LEAST_PATCHES = 8
_MOST_IN_BACKGROUND, _MOST_UNCLEAR = 0.15, 0.4
#: For a section and for a volume, whose patches are narrower and turn further by chance.
_TURN_DEGREES, _MOST_TURNED = 10, (0.15, 0.35)
#: Chance puts 6% of directions so near to an axis.
_STEEP_DEGREES, _MOST_STEEP = 20, 0.15
#: A round fibre across z has a `depth` of 0.75 to 0.9.
_ROUND = 0.68
#: Blurred noise stays under this `_persistence`.
_LONG = 0.45


class Piece(NamedTuple):
    voxels: NDArray[Any]
    #: Where the gradient went into a direction.
    counted: NDArray[np.bool_]


def doubts(
    job: Job, method: TensorMethod, directions: Directions, streamlines: StreamlineStore | None
) -> Iterator[str]:
    scales, grid = method.recipe.scales, method.volume.grid
    scale = sorted(scales, key=lambda scale: scale.sigma)[len(scales) // 2]
    side_um = max(3.5 * scale.rho, (10 if grid.shape[0] > 1 else 20) * grid.vox_um)
    if scale.blur:  # it widens the filters, and a patch must hold several of them
        side_um = max(side_um, 8 * max(_sigmas_um(scale)))
    if not (samples := _samples(method, directions, scale, side_um)):
        return
    patches = _patches_in(samples, [s.counted for s in samples], grid, scale, side_um)
    found = list(_of_texture(patches.textured(), samples, grid, scale, side_um, method.ignore is not None))
    # Under `mask.path` the user has said where the tissue is, and the rest is not to be read.
    if streamlines and not job.mask.path:
        found += _of_background(job, method.volume, samples, streamlines, scale, patches)
    if not found and len(patches.energy) >= _LEAST_PATCHES:
        found = list(_of_shading(job, patches, grid)) or list(_of_mask(job, patches))
        found += [] if job.input.psf else _of_blur(patches, samples)
    yield from found


def _samples(method: TensorMethod, directions: Directions, scale: Scale, side_um: float) -> list[Piece]:
    """Boxes from all over the scan, each cut down to its part of the mask."""
    grid, found = method.volume.grid, list[Piece]()
    wide_um = (
        min(3 * side_um, 96 * grid.vox_um) if grid.shape[0] > 1 else min(10 * side_um, 512 * grid.vox_um)
    )
    within = directions.layers["directions"].filled if directions.layers else directions.grid.box
    side, stride = directions.grid.whole_voxels(wide_um), method.recipe.stride
    for cells in random_boxes(within, side, _MOST_TRIED):
        field, box = directions.field(cells, ["mask"])[0], cells.scaled(stride).clipped(grid.box)
        if field is None or not (mask := field.maps["mask"] != 0).any():
            continue
        near = widened(mask if mask.shape == box.shape else spread_over(mask, stride, box), _sides(grid), 1)
        spans = [np.flatnonzero(near.any(tuple({0, 1, 2} - {a}))) for a in range(3)]
        part = Box(three(int(s[0]) for s in spans), three(int(s[-1]) + 1 for s in spans))
        box, near = part.relative_to(Box(three(-a for a in box.start), box.stop)), near[part.slices]
        if method.ignore:
            near &= ~widened(method.ignore.on(grid, box), _sides(grid), scale.sigma / grid.vox_um)
        if all(
            2 * n >= min(whole, side_um / d)
            for n, whole, d in zip(box.shape, grid.shape, grid.voxel_um, strict=True)
        ):
            found.append(Piece(method.volume.read(box), near))
        # A thin mask takes more boxes to give as many patches.
        filled = sum(piece.counted.sum() for piece in found) / Box.of(side).scaled(stride).size
        if len(found) >= _SAMPLES and filled >= _SAMPLES / 2:
            break
    return found


def _sigmas_um(scale: Scale) -> Triple:
    return three(np.multiply(scale.sigma_vox, scale.voxel).tolist() if scale.blur else [scale.sigma] * 3)


def _sides(grid: Grid) -> tuple[float, float, float]:
    return three(side / grid.vox_um for side in grid.voxel_um)


def _obstacles(samples: list[Piece], grid: Grid, scale: Scale) -> list[NDArray[np.bool_]]:
    """Only to confirm a doubt, as it loads kernels."""
    from fbdist.methods.obstacles.finding import obstacle_voxels

    return [
        obstacle_voxels(s.voxels, Grid(three(s.voxels.shape), grid.voxel_um), scale.sigma) for s in samples
    ]


def _patches_in(
    samples: list[Piece], usable: list[NDArray[np.bool_]], grid: Grid, scale: Scale, side_um: float
) -> Patches:
    each = zip(samples, usable, strict=True)
    return Patches.joined(patches_of(s.voxels, grid.voxel_um, _sigmas_um(scale), side_um, u) for s, u in each)


def _of_texture(
    patches: Patches, samples: list[Piece], grid: Grid, scale: Scale, side_um: float, ignores: bool
) -> Iterator[str]:
    sigma, rho = scale.sigma / grid.vox_um, scale.rho / grid.vox_um
    if len(patches.energy) < _LEAST_PATCHES:
        return
    clarity = patches.typical("clarity")
    if grid.vox_um >= COARSE_UM and (clarity < CLEAR or patches.are_edges):
        yield (
            f"The voxels, of {format_length(grid.vox_um)}, are too coarse to show fibres, and the texture "
            "has no clear grain. Directions follow the outlines of the anatomy, and may lie across its "
            "fibres."
        )
    if ((sigma < 0.5 and clarity < 0.95) or (rho < 1 and clarity < CLEAR)) and _roughness(samples) > 1.5:
        yield (
            f"At σ {sigma:.2g} and ρ {rho:.2g} voxels, a lattice artefact is likely: the scan changes from "
            "one voxel to the next, and such narrow filters favour some directions of the voxel grid. Raise "
            "orientation.sigma to 0.7 vox or more, and orientation.rho to 2 vox or more."
        )
    if patches.are_edges:
        yield (
            "Directions follow edges rather than texture: most of the sampled gradients come from outlines "
            "or uneven brightness, with no grain along them. FA is high on an edge too. Compare the "
            "directions with the scan before using them."
        )
        return
    if clarity < CLEAR and not ignores:
        reached = (widened(found, _sides(grid), sigma) for found in _obstacles(samples, grid, scale))
        usable = [s.counted & ~near for s, near in zip(samples, reached, strict=True)]
        rest = _patches_in(samples, usable, grid, scale, side_um).textured()
        if len(rest.energy) >= _LEAST_PATCHES and 1 - rest.typical("clarity") < min(
            0.25, (1 - clarity) / 2.5
        ):
            yield (
                "Directions follow edges rather than texture: the walls of cells, vessels or the tissue "
                "outweigh the fibres between them. Set orientation.ignore to auto."
            )
            return
    if patches.are_noise:
        yield (
            "The sampled texture has no clear direction at these scales: it is noise, grey matter, or "
            "fibres that cross within ρ. Directions there are chance. Look for better scales with fbdist "
            "preview."
        )


def _of_mask(job: Job, patches: Patches) -> Iterator[str]:
    """Clear fibres do not vouch for the rest of the mask, in which seeds lie too."""
    is_seeded = job.tracking and not (job.tracking.seeds.mask or job.tracking.seeds.points)
    if is_seeded and (share := np.mean(patches.clarity < NOISE)) > _MOST_UNCLEAR:
        yield (
            f"About {share:.0%} of the mask has no clear direction: it is noise, grey matter or crossings, "
            "and streamlines there are chance. Look at the map of confidence, and set mask.min_confidence."
        )


def _of_shading(job: Job, patches: Patches, grid: Grid) -> Iterator[str]:
    """A slope of brightness gives a confident direction along its contours, wherever the texture is faint."""
    is_volume = grid.shape[0] > 1
    # Where the grain is clear, chance turns it less.
    turned = patches.turn > np.where(is_volume & (patches.clarity > CLEAR), 0.5, 1) * _TURN_DEGREES
    if (share := turned.mean()) > _MOST_TURNED[is_volume]:
        remedy = "Lower orientation.sigma, or mask the parts that show no fibres."
        if job.input.has_tiles and not job.input.stitching.flat_field:
            remedy = "Set input.stitching.flat_field to auto."
        elif is_volume and not job.input.stripes:
            remedy += " If the scan fades with depth, set input.stripes to {along: none} instead."
        yield (
            f"In about {share:.0%} of the mask, uneven brightness turns the directions. They follow its "
            f"contours, as of vignetting, rather than fibres. {remedy}"
        )


def _of_blur(patches: Patches, samples: list[Piece]) -> Iterator[str]:
    """Fibres that truly run along z are clear and long, and leave those that cross them round."""
    steep, level = patches.steepness > np.cos(np.radians(_STEEP_DEGREES)), patches.steepness < 0.5
    if steep.sum() < max(_LEAST_PATCHES, _MOST_STEEP * len(steep)):
        return
    are_round = level.sum() >= _LEAST_PATCHES and np.median(patches.depth[level]) > _ROUND
    if np.median(patches.clarity[steep]) < CLEAR:
        is_doubtful = not are_round
    else:
        is_doubtful = steep.mean() > 0.4 and max(_persistence(s.voxels) for s in samples) < _LONG
    if is_doubtful:
        yield (
            f"About {steep.mean():.0%} of the sampled texture points within {_STEEP_DEGREES}° of z, with no "
            "clear, long grain. Thick slices, or a blur that is longer along z, draw such false fibres. Give "
            "the blur, or at least the voxel's size, as input.psf, and an orientation.rho as wide."
        )


def _persistence(voxels: NDArray[Any]) -> float:
    """How well the detail in the first half of the slices correlates with the second's, at any shift."""
    values = np.nan_to_num(voxels.astype(np.float64))
    detail = ndimage.gaussian_filter(values, (0, 1, 1)) - ndimage.gaussian_filter(values, (0, 3, 3))
    half = len(detail) // 2
    first, second = detail[:half], detail[half : 2 * half]
    products = np.fft.irfft2((np.fft.rfft2(first) * np.fft.rfft2(second).conj()).sum(0), detail.shape[1:])
    return float(products.max() / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))


def _roughness(samples: list[Piece]) -> float:
    """1 for a scan that is smooth from voxel to voxel, and 4 for white noise."""
    rows = [sample.voxels.astype(np.float64) for sample in samples]
    near, far = (sum(float(np.nansum((r[..., n:] - r[..., :-n]) ** 2)) for r in rows) for n in (1, 2))
    return 4 * near / far if far else 1.0


def _of_background(
    job: Job, volume: Volume, samples: list[Piece], store: StreamlineStore, scale: Scale, patches: Patches
) -> Iterator[str]:
    grid, boxes = volume.grid, [sample.voxels for sample in samples]
    squares = [
        box_around(
            three(ceil_div(a + b - 1, 2) for a, b in zip(box.start, box.stop, strict=True)),
            (1, 48, 48),
            grid.shape,
        )
        for box in spread_boxes(grid.shape, 48, 48)
    ]
    background = find_background([plane[0] for plane in side_by_side(volume.read, squares, _AT_ONCE)])
    is_masked = job.mask.min_intensity is not None or job.mask.max_intensity is not None
    ground = background or (None if is_masked else find_lone_fibres(boxes, _sides(grid)))
    # A mask that keeps the ground's side of the intensity says that the fibres lie there.
    if (
        ground is None
        or (job.mask.max_intensity if ground.shade == "dark" else job.mask.min_intensity) is not None
    ):
        return
    own = job.mask.min_intensity if ground.shade == "dark" else job.mask.max_intensity
    if isinstance(own, float) and not ground.holds(np.array(own)):  # the mask is as strict already
        return
    if not len(points := sample_of(store).points):
        return
    picked = points[np.linspace(0, len(points) - 1, _MOST_POINTS).astype(int), ::-1]
    places = [
        box_around(three(p), (1, 3, 3), grid.shape)
        for p in np.rint(picked / grid.voxel_um).astype(int).tolist()
    ]
    share = np.mean(
        [ground.holds(around).mean() > 0.8 for around in side_by_side(volume.read, places, _AT_ONCE)]
    )
    # What is mostly clear grain is fibre too, though dimmer than some other.
    grain = np.mean((patches.clarity > CLEAR) & (patches.one_sided < 0.2)) if len(patches.energy) else 0
    if _MOST_IN_BACKGROUND < share < 1.3 - grain and not (
        background and sparing_texture(background, boxes, _obstacles(samples, grid, scale)) is None
    ):
        key = "min_intensity" if ground.shade == "dark" else "max_intensity"
        yield (
            f"About {share:.0%} of the streamlines' length lies in the {ground.shade} background, where it "
            f"follows noise or the holder. Leave that out, as with mask.{key}: {ground.level:.5g}."
        )
