"""The structure tensor from chosen gradients: sparse ones, and none of what is to be ignored.

As in `volume.py`, columns of the array stream through a ring as deep as the window. Here each axis has a
table of weights in place of one filter, which serves any spacing and stride, the faces, and single planes.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, ceil_div, round_up, three
from fbdist.geometry.tiling import Tiling
from fbdist.methods.morphology import any_within
from fbdist.methods.simd import LANES, WIDE, Floats, aligned_zeros, padded
from fbdist.methods.tensor import bands
from fbdist.methods.tensor.bands import BAND, COMPONENTS, GROUP, BandBuffers, Lane, Voxels
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.plane import in_plane
from fbdist.methods.tensor.sampling import Quadrature
from fbdist.methods.tensor.volume import STORED_UNITS

#: A tile's greatest count of outputs in y and x, and the planes solved together. They change only speed.
TILE, FLAT_TILE = (128, 256), (512, 512)
BATCH = 24
#: A normalised value beyond this counts as missing, as its products would overflow.
_LARGEST = 1e15
_TYPES = (np.uint8, np.uint16, np.int16, np.float32)


@dataclass(frozen=True)
class Patch:
    """The voxels of a box of a scan, and which of them are to be ignored."""

    voxels: NDArray[Any]
    box: Box
    scan: Shape
    ignored: NDArray[np.bool_] | None = None


class Solved(NamedTuple):
    #: As `volume.orient` gives it.
    field: NDArray[Any]
    #: (7, z, y, x) as `eigen.solve_shape` gives it, in (intensity per smallest voxel side)²; or empty.
    shape: Floats


def orient_sampled(
    patch: Patch,
    scale: Scale,
    normalisation: Normalisation,
    gamma: float,
    keep: Box,
    stride: Shape = (1, 1, 1),
    spacing: Shape = (1, 1, 1),
    stored: bool = False,
    with_shape: bool = False,
) -> Solved:
    """The tensor at every `stride`-th voxel of `keep`, from gradients `spacing` apart.

    `keep` is a box of the scan, and the patch must hold its halo as far as the scan reaches.
    """
    is_flat = patch.scan[0] == 1
    scale = in_plane(scale) if is_flat else scale
    if patch.ignored is not None and not with_shape and not patch.ignored.any():
        patch = replace(patch, ignored=None)  # the same bits, but for eigenvalues, which the support divides
    voxels, held, missing = _for_kernel(patch, normalisation)
    shape, has_holes = Box.of(keep.shape).coarsened(stride).shape, bool(len(voxels.ignored))
    components = np.array([*range(3 if is_flat else 6), *[bands.SUPPORT] * has_holes])
    units = STORED_UNITS if stored else np.ones_like(STORED_UNITS)
    out = np.empty((5, *shape), np.int16 if stored else np.float32)
    more = np.empty(((7 + has_holes) * with_shape, *shape), np.float32)
    tile, planes = _tile_shape(shape, stride, spacing, is_flat), _planes_at_once(spacing)
    pitches, sizes, rings = _layout(tile, scale, stride, spacing, len(components), is_flat)
    buffers = BandBuffers._make([*pitches, *map(aligned_zeros, sizes)])
    for box in Tiling(shape, tile):
        z, y, x = (
            _lane(
                n,
                scale,
                patch,
                held,
                keep.start[n] + box.start[n] * stride[n],
                box.shape[n],
                stride[n],
                spacing[n],
                rings[n],
                buffers,
            )
            for n in range(3)
        )
        gathered, kind = 0, (is_flat, has_holes, with_shape)
        for first in range(0, z.outputs, BATCH):
            stop = min(first + BATCH, z.outputs)
            needed = int(z.stops[(stop - 1) // GROUP])
            for plane in range(gathered, needed, planes):
                last = min(plane + planes, needed)
                bands.along_z(voxels, held[2], plane, last, z, y, x, buffers)
                bands.gather(plane, last, z, y, x, components, buffers)
            bands.finish(
                first, stop, z, y, x, components, buffers, kind, 1 / gamma, units, out, more, box.start[1:]
            )
            gathered = needed
    if missing is not None:
        reached = any_within(missing, scale.halo, keep.relative_to(patch.box), stride)
        np.copyto(out, 0, where=reached)
        np.copyto(more[: 7 * with_shape], 0, where=reached)
    if with_shape:
        with np.errstate(over="ignore"):
            share = np.maximum(more[-1], bands.LEAST_SUPPORT) if has_holes else 1
            more[4:7] = more[4:7] / share / np.float64(normalisation.gain) / normalisation.gain
        more[6] *= not is_flat
    return Solved(out, more[: 7 * with_shape])


def sampled_working_bytes(shape: Shape, scale: Scale, stride: Shape, spacing: Shape, is_flat: bool) -> int:
    """The memory that `orient_sampled` takes beside its output of this shape and copies of its input."""
    scale, tile = in_plane(scale) if is_flat else scale, _tile_shape(shape, stride, spacing, is_flat)
    return 4 * sum(_layout(tile, scale, stride, spacing, COMPONENTS, is_flat)[1])


def _for_kernel(patch: Patch, normalisation: Normalisation) -> tuple[Voxels, Shape, NDArray[np.bool_] | None]:
    """The voxels, all finite and in rows of at least BAND; their shape; and which were missing, if any."""
    values, (offset, gain), missing = patch.voxels, normalisation, None
    ignored = patch.ignored
    if values.dtype.newbyteorder("=") not in _TYPES or not 1e-20 < gain < 1e30 or abs(offset) > 1e35:
        values, offset, gain = np.empty(values.shape, np.float32), 0.0, 1.0
        with np.errstate(all="ignore"):
            for plane, given in zip(values, patch.voxels, strict=True):
                plane[:] = (given.astype(np.float64) - normalisation.offset) * normalisation.gain
    low, high = offset - _LARGEST / gain, offset + _LARGEST / gain
    if values.dtype.kind == "f" and not all(low <= plane.min() and plane.max() <= high for plane in values):
        missing = ~((values >= low) & (values <= high))
        values = np.where(missing, np.float32(offset), values)
        missing = missing if ignored is None else missing & ~ignored

    def flat(array: NDArray[Any] | None, dtype: Any) -> NDArray[Any]:
        if array is not None and array.shape[2] < BAND:
            array = np.pad(array, [(0, 0), (0, 0), (0, BAND - array.shape[2])])
        view = np.ascontiguousarray([] if array is None else array, dtype).reshape(-1).view()
        view.flags.writeable = False  # Numba would compile once for each kind
        return view

    typed = [flat(values if values.dtype.newbyteorder("=") == t else None, t) for t in _TYPES]
    holes = flat(ignored, np.bool_).view(np.uint8)
    held = (*values.shape[:2], max(values.shape[2], BAND))
    return Voxels._make([*typed, holes, np.float32(offset), np.float32(gain)]), three(held), missing


def _planes_at_once(spacing: Shape) -> int:
    """Of gradients, from one reading of the voxels. A narrow filter gains more by staying in the cache."""
    return min(3 * spacing[0] - 1, 12)


def _tile_shape(shape: Shape, stride: Shape, spacing: Shape, is_flat: bool) -> Shape:
    """Tiles of about equal size, in whole vectors along x."""
    most, widest = FLAT_TILE if is_flat else TILE, 2 * min(2, *spacing[1:])
    rows, columns = (
        min(n, round_up(ceil_div(n, ceil_div(n, max(unit, min(side, widest * side // s)))), unit))
        for n, s, side, unit in zip(shape[1:], stride[1:], most, (GROUP, BAND), strict=True)
    )
    return shape[0], rows, columns


def _layout(
    tile: Shape, scale: Scale, stride: Shape, spacing: Shape, components: int, is_flat: bool
) -> tuple[list[int], list[int], Shape]:
    """The pitches and array sizes of `BandBuffers`, in its order, and the samples that each axis holds."""

    def samples(axis: int, outputs: int) -> int:
        span = (outputs - 1) * stride[axis] + 2 * scale.window_radius[axis]
        return span // spacing[axis] + 1 + (12 if spacing[axis] > 1 else 0)

    width = round_up(tile[2] * stride[2] + 2 * scale.halo[2], BAND)
    pitch, columns = padded(width), ceil_div(tile[2], BAND)
    channel = padded((tile[1] * stride[1] + 2 * scale.halo[1]) * pitch)
    planes = 1 if is_flat else _planes_at_once(spacing)
    rows = 2 * (scale.halo[0] - scale.window_radius[0]) + planes * spacing[0]
    rings = (
        1 if is_flat else samples(0, BATCH) | 1,
        round_up(samples(1, GROUP), BAND) + BAND,
        samples(2, tile[2]),
    )
    component, sheet_column, ring_column = padded(rings[2] * BAND), rings[1] * BAND, rings[0] * BAND
    line_pitch = padded(round_up(tile[2], max(BAND, WIDE)))
    sources = 2 if components in (4, COMPONENTS) else 1
    gradients = [
        2 * rows * pitch,
        2 * sources * planes * channel,
        6 * LANES * pitch,
        6 * width * BAND,
        COMPONENTS * component,
    ]
    ring = components * round_up(tile[1], GROUP) * columns * ring_column
    sizes = [*gradients, columns * COMPONENTS * sheet_column, ring, (COMPONENTS + 12) * BATCH * line_pitch]
    return [pitch, channel, component, sheet_column, ring_column, line_pitch, columns], sizes, rings


def _lane(
    n: int,
    scale: Scale,
    patch: Patch,
    held: Shape,
    first: int,
    outputs: int,
    stride: int,
    spacing: int,
    ring: int,
    b: BandBuffers,
) -> Lane:
    smooth, derive, places, starts, stops, weights = _tables(
        n, scale, patch.scan[n], first, outputs, stride, spacing
    )
    near, places = len(derive) - 1, places - patch.box.start[n]
    voxels = np.arange(places[0] - near, places[-1] + near + 1).clip(0, patch.box.shape[n] - 1)
    low, high = int(voxels[0]), int(voxels[-1]) + 1
    if n == 0:
        voxel_at = voxels * (held[1] * held[2])
    elif n == 1:
        voxel_at = (voxels - low) * b.pitch
    else:
        low = min(low, max(0, high - BAND))
        high, voxel_at = max(high, low + BAND), (voxels - low) * 3 * BAND
    sample_at = np.arange(len(places)) % ring * BAND
    centres = places - places[0] + near
    return Lane(
        smooth, derive, low, high - low, voxel_at, centres, sample_at, outputs, starts, stops, weights
    )


_quadrature = functools.lru_cache(128)(Quadrature)


@functools.lru_cache(128)
def _tables(
    n: int, scale: Scale, length: int, first: int, outputs: int, stride: int, spacing: int
) -> tuple[Any, ...]:
    """An axis's filters, the places of its samples, and the range and weights of each group of outputs."""
    smooth, derive, _ = scale.taps(n)
    if n == 0 and length == 1:
        smooth, derive = np.ones(1, np.float32), np.zeros(1, np.float32)
    rho = scale.rho_vox[n] if length > 1 else 0
    axis = _quadrature(length, spacing, scale.sigma_vox[n], rho, scale.truncate)
    places = first + stride * np.arange(round_up(outputs, GROUP)).clip(0, outputs - 1)
    starts, stops = axis.samples_of(places)
    starts, stops = starts[::GROUP], stops[GROUP - 1 :: GROUP]
    weights = axis.weights(places, starts.repeat(GROUP), int((stops - starts).max()))
    grouped = weights.reshape(len(starts), GROUP, -1).transpose(0, 2, 1).astype(np.float32, order="C")
    return smooth, derive, axis.places[starts[0] : stops[-1]], starts - starts[0], stops - starts[0], grouped
