"""Bundles with analytic directions, at any size.

A bundle maps each point to two coordinates that stay constant along a fibre. The brightness there is
that of a cross-section of axons, so it does not change along the true direction.
Lengths are in the smallest voxel side, from the middle of the volume.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.compiled import kernel
from fbdist.files.location import Location
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.phantoms.options import Options
from fbdist.phantoms.render import Scene, write_scene

Values = NDArray[np.float32]
_SHAPE, _VOXEL_UM = (128, 128, 128), (1.0, 1.0, 1.0)
_TEXTURE_SIDE, _OVERSAMPLING = 1024, 4
AXON_SPACING, _AXON_RADIUS = 6.4, 1.3


class BundleField(NamedTuple):
    """A bundle at some points. The arrays broadcast against each other."""

    u: Any
    v: Any
    #: How far inside the bundle's surface; negative outside.
    depth: Any
    #: x, y, z, of any length.
    direction: Sequence[Any]


#: From x, y, z and the volume's smallest side.
Bundle = Callable[[Values, Values, Values, float], BundleField]


def straight(direction_xyz: Sequence[float], radius: float) -> Bundle:
    """A cylinder through the middle. `radius` is a fraction of the volume's side."""
    along = np.array(direction_xyz) / np.linalg.norm(direction_xyz)
    first = np.cross(along, np.eye(3)[np.argmin(np.abs(along))])
    first /= np.linalg.norm(first)

    def sample(x: Values, y: Values, z: Values, side: float) -> BundleField:
        u, v = (a * x + b * y + c * z for a, b, c in (first.tolist(), np.cross(along, first).tolist()))
        return BundleField(u, v, radius * side - np.sqrt(u * u + v * v), along.tolist())

    return sample


def helix(x: Values, y: Values, z: Values, side: float) -> BundleField:
    """A cable that winds about the z axis, once in 1.5 sides, at a quarter of a side from it."""
    twist = 2 * math.pi / (1.5 * side)
    cosine, sine = np.cos(twist * z), np.sin(twist * z)
    u, v = cosine * x + sine * y - side / 4, cosine * y - sine * x
    return BundleField(u, v, 0.18 * side - np.sqrt(u * u + v * v), (-twist * y, twist * x, 1.0))


def fan(x: Values, y: Values, z: Values, side: float) -> BundleField:
    """A slab of fibres that spread by ±25° in the xz plane, from a line one side below the middle."""
    height = np.maximum(z + side, 1)
    u = np.arctan2(x, height) * side
    depth = np.minimum(
        np.minimum(math.radians(25) * side - np.abs(u), 0.3 * side - np.abs(y)), height - side / 3
    )
    return BundleField(u, y, depth, (x, 0.0, height))


@functools.cache
def cross_section(seed: int) -> Values:
    """A periodic picture of axons on a jittered lattice."""
    random, count = np.random.default_rng(seed), round(_TEXTURE_SIDE / _OVERSAMPLING / AXON_SPACING)
    places = (np.indices((count, count)) + random.uniform(-0.3, 0.3, (2, count, count))) / count
    picture = np.zeros((_TEXTURE_SIDE, _TEXTURE_SIDE), np.float32)
    picture[tuple((places * _TEXTURE_SIDE).astype(int) % _TEXTURE_SIDE)] = random.uniform(
        0.6, 1, (count, count)
    )
    picture = ndimage.gaussian_filter(picture, _AXON_RADIUS * _OVERSAMPLING, mode="wrap")
    return picture / picture.max()


@kernel
def look_up(picture: Values, u: Values, v: Values) -> Values:
    out, last = np.empty_like(u), _TEXTURE_SIDE - 1
    for n in range(len(u)):
        a, b = u[n] * _OVERSAMPLING, v[n] * _OVERSAMPLING
        j, i = math.floor(a), math.floor(b)
        upper = picture[j & last, i & last] * (i + 1 - b) + picture[j & last, (i + 1) & last] * (b - i)
        lower = picture[(j + 1) & last, i & last] * (i + 1 - b) + picture[(j + 1) & last, (i + 1) & last] * (
            b - i
        )
        out[n] = upper * (j + 1 - a) + lower * (a - j)
    return out


def scene_of(grid: Grid, bundles: Sequence[Bundle], seed: int = 0) -> Scene:
    """Where bundles overlap they take turns in layers along z, as crossing fibres do in white matter."""
    middle = [o + (e - d) / 2 for o, e, d in zip(grid.origin_um, grid.extent_um, grid.voxel_um, strict=True)]
    side = min(grid.extent_um) / grid.vox_um

    def scene(box: Box) -> tuple[Values, Values]:
        axes = (
            ((um - m) / grid.vox_um).astype(np.float32)
            for um, m in zip(grid.centres_um(box), middle, strict=True)
        )
        z, y, x = np.ix_(*axes)
        brightness, directions = np.zeros(box.shape, np.float32), np.zeros((3, *box.shape), np.float32)
        for number, bundle in enumerate(bundles):
            sample = bundle(x, y, z, side)
            depth = (
                sample.depth
                if len(bundles) == 1
                else np.minimum(sample.depth, layers(z, number, len(bundles)))
            )
            inside = np.broadcast_to(depth > 0, box.shape)
            u, v, depth, *along = (
                np.broadcast_to(np.float32(a), box.shape)[inside]
                for a in (sample.u, sample.v, depth, *sample.direction)
            )
            brightness[inside] = (0.15 + 0.85 * look_up(cross_section(seed + number), u, v)) * np.minimum(
                depth / 2, 1
            )
            length = np.sqrt(sum(component * component for component in along))
            for target, component in zip(directions, along, strict=True):
                target[inside] = component / length
        return brightness, directions

    return scene


def layers(z: Values, number: int, count: int, thickness: float = 12.0) -> Any:
    """The depth inside the layers of one of `count` bundles."""
    return thickness / 2 - np.abs((z - number * thickness) % (count * thickness) - thickness / 2)


def _writer(*bundles: Bundle) -> Callable[[Location, Options], None]:
    def write(out: Location, options: Options) -> None:
        grid = options.grid(_SHAPE, _VOXEL_UM)
        write_scene(out, grid, scene_of(grid, bundles, options.seed), options)

    return write


write_straight = _writer(straight((3, 2, 1), 0.3))
write_helix = _writer(helix)
write_fan = _writer(fan)
write_crossing = _writer(straight((1, 0, 0), 0.3), straight((0, 1, 0), 0.3))
