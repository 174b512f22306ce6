"""White matter as a scan shows it: packed, undulating axons that give way to cells and vessels.

A bundle winds from the first face along x to the last, and another may cross it. As in `bundles`, a point
has two coordinates, its lane, that stay constant along an axon. Around an obstacle the lanes part as the
streamlines of an ideal fluid do, and close again behind it. Lengths are in the smallest voxel side, from the
middle of the volume.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.phantoms.bundles import AXON_SPACING, Values, cross_section, layers, look_up
from fbdist.phantoms.options import Options, Tissue
from fbdist.phantoms.render import BACKGROUND, CONTRAST, write_scene

Points = NDArray[np.float64]
#: Ascending coordinates along z, y and x.
Axes = tuple[Points, Points, Points]

SHAPE = (80, 96, 640)
_WINDING_PERIOD, _UNDULATION_PERIOD, _VESSEL_LENGTH = 320.0, 70.0, 120.0
_VESSEL_SHARE = 0.3
_REACH = 3.0  # radii from an obstacle's axis, beyond which axons are not pushed
_GREY_MATTER, _WHITE_MATTER, _AXON_CONTRAST = 0.3, 0.45, 0.11


@dataclass(frozen=True)
class Axons:
    """A phantom and its truth. Points are x, y, z in µm; bundle 0 runs along x, and bundle 1 crosses it."""

    grid: Grid
    tissue: Tissue = Tissue()  # noqa: RUF009
    seed: int = 0

    @property
    def radius(self) -> float:
        """Of a bundle. In a single section, half its width."""
        return 0.3 * min(self._extent[1:] if self.grid.shape[0] > 1 else self._extent[1:2])

    def centre_um(self, along: Any) -> Points:
        """The middle of bundle 0, at `along` voxels from the volume's middle."""
        return self._middle_um + self.grid.vox_um * np.stack([along, *self._winding(along)], -1)

    def lanes(self, points_um: Points, bundle: int = 0) -> Points:
        """The lane of each point, (n, 2), in voxels from the bundle's middle."""
        places = (np.asarray(points_um) - self._middle_um) / self.grid.vox_um
        found = [self._lanes((p[2:], p[1:2], p[:1]), bundle)[:2] for p in places]
        return np.array(found).reshape(-1, 2)

    def obstacle_depth(self, box: Box) -> Values:
        """How far each voxel lies inside a cell or vessel; negative outside, down to -1."""
        return self._lanes(self._axes(box), 0)[2]

    def scene(self, box: Box) -> tuple[Values, Values]:
        """Brightness, and the axons' directions. There is none in an obstacle, or where two bundles mix."""
        tissue, axes = self.tissue, self._axes(box.grown((1, 1, 1)))
        inner = (slice(1, -1),) * 3
        z, y, x = np.ix_(*(axis[1:-1].astype(np.float32) for axis in axes))
        axons, cover = np.full(box.shape, -np.inf, np.float32), np.zeros(box.shape, np.float32)
        directions, bundles = np.zeros((3, *box.shape), np.float32), np.zeros(box.shape, np.uint8)
        for bundle in range(2 if tissue.crossing else 1):
            u, v, obstacle = self._lanes(axes, bundle)
            depth = self.radius - np.hypot(u[inner], v[inner])
            if tissue.crossing and tissue.sheets:
                depth = np.minimum(depth, layers(v[inner] + tissue.sheets / 2, bundle, 2, tissue.sheets) + 1)
            inside = depth > 0
            picture, scale = cross_section(self.seed + bundle), np.float32(AXON_SPACING / tissue.axon_spacing)
            texture = look_up(picture, u[inner][inside] * scale, v[inner][inside] * scale)
            axons[inside] = np.maximum(axons[inside], (texture - picture.mean()) / picture.std())
            cover = np.maximum(cover, np.minimum(depth / 2, 1))
            directions[:, inside] = _along(u, v, inside, self.grid)
            bundles += inside
        white = _WHITE_MATTER + _AXON_CONTRAST * np.where(bundles, axons, 0)
        brightness = _GREY_MATTER + cover * (white - _GREY_MATTER)
        filled = np.clip(obstacle[inner] / 1.5 + 0.5, 0, 1)
        brightness += filled * (_WHITE_MATTER - 0.5 * tissue.contrast - brightness)
        if tissue.dark_fibres:
            brightness = 2 * _WHITE_MATTER - brightness
        gain = 1 + tissue.drift * np.sin(x / 110 + y / 170 + z / 230 + self.seed)
        black = BACKGROUND / CONTRAST
        directions *= (bundles == 1) & (obstacle[inner] < 0)
        return ((brightness + black) * gain - black).astype(np.float32), directions

    @property
    def _extent(self) -> Points:
        return np.array(self.grid.extent_um[::-1]) / self.grid.vox_um

    @property
    def _middle_um(self) -> Points:
        grid = self.grid
        return (np.add(grid.origin_um, np.subtract(grid.extent_um, grid.voxel_um) / 2))[::-1]

    def _axes(self, box: Box) -> Axes:
        z, y, x = (
            (um - middle) / self.grid.vox_um
            for um, middle in zip(self.grid.centres_um(box), self._middle_um[::-1], strict=True)
        )
        return z, y, x

    def _winding(self, along: Any) -> tuple[Any, Any]:
        phase = 2 * math.pi * along / _WINDING_PERIOD
        # A crossing is straight, so that its angle is the one asked for.
        _, y, z = np.clip(0.45 * self._extent - self.radius, 0, 0 if self.tissue.crossing else 20)
        return y * np.sin(phase), z * np.sin(0.7 * phase + 1)

    def _lanes(self, axes: Axes, bundle: int) -> tuple[Values, Values, Values]:
        """The two coordinates of the lane, and the depth in obstacles."""
        turn = math.radians(self.tissue.crossing) * bundle
        cosine, sine = math.cos(turn), math.sin(turn)
        pushed = np.zeros((2, *map(len, axes)), np.float32)
        depth = np.full(pushed.shape[1:], -1, np.float32)
        ahead, behind = (np.transpose(self._winding(self._obstacles[:, 0] + way)) for way in (0.5, -0.5))
        _part(self._obstacles, ahead - behind, cosine, sine, *axes, pushed[0], pushed[1], depth)
        z, y, x = np.ix_(*(axis.astype(np.float32) for axis in axes))
        along, across = cosine * x + sine * y, cosine * y - sine * x
        middle_y, middle_z = (np.float32(a) for a in self._winding(along))
        u = across - middle_y - np.float32(self.tissue.give_way) * pushed[0]
        v = z - middle_z - np.float32(self.tissue.give_way) * pushed[1]
        phase, height = 2 * math.pi * along / _UNDULATION_PERIOD, np.float32(self.tissue.undulation)
        u = u - height * np.sin(phase + v / 9)
        if self.grid.shape[0] > 1:
            v = v - height * np.sin(0.8 * phase + u / 11 + 2)
        return u, v, depth

    @handle
    def _obstacles(self) -> Points:
        """Rows of a centre, a unit axis, half a length (zero for a cell) and a radius."""
        random, tissue, kinds = np.random.default_rng(self.seed), self.tissue, []
        for radius, length, share in (
            (tissue.cell_radius, 0.0, 1 - _VESSEL_SHARE),
            (tissue.vessel_radius, _VESSEL_LENGTH, _VESSEL_SHARE),
        ):
            room = self._extent + 2 * (length / 2 + 1.3 * radius)
            volume = 1.03 * math.pi * radius**2 * (length + 1.06 * 4 / 3 * radius)
            count = round(-math.log(1 - tissue.obstacles) * share * room.prod() / volume)
            axis = random.normal(size=(count, 3))
            kinds.append(
                np.column_stack(
                    [
                        random.uniform(-room / 2, room / 2, (count, 3)),
                        axis / np.linalg.norm(axis, axis=1, keepdims=True),
                        np.full(count, length / 2),
                        radius * random.uniform(0.7, 1.3, count),
                    ]
                )
            )
        return np.concatenate(kinds)


def _along(u: Values, v: Values, inside: NDArray[np.bool_], grid: Grid) -> Values:
    """The unit vector on which neither coordinate changes. `u` and `v` have a margin of one voxel."""
    ahead, behind, same = slice(2, None), slice(None, -2), slice(1, -1)
    slopes = [
        [
            (lane[(*[same] * a, ahead, *[same] * (2 - a))] - lane[(*[same] * a, behind, *[same] * (2 - a))])[
                inside
            ]
            / np.float32(grid.voxel_um[a])
            for a in (2, 1, 0)
        ]
        for lane in (u, v)
    ]
    direction = np.cross(slopes[0], slopes[1], axis=0)
    return direction / np.maximum(np.linalg.norm(direction, axis=0), 1e-12)


@kernel
def _part(
    obstacles: Points,
    slopes: Points,
    cosine: float,
    sine: float,
    zs: Points,
    ys: Points,
    xs: Points,
    across: Values,
    up: Values,
    depth: Values,
) -> None:
    """Add how far each obstacle pushes axons that run along (cosine, sine, 0), across them and along z.

    `slopes` say how the winding bundle rises in those two directions at each obstacle.
    """
    for n in range(len(obstacles)):
        o, slope_u, slope_v = obstacles[n], slopes[n, 0], slopes[n, 1]
        ax, ay, az, half, radius = o[3], o[4], o[5], o[6], o[7]
        reach = _REACH * radius
        wide_x, wide_y, wide_z = abs(ax) * half + reach, abs(ay) * half + reach, abs(az) * half + reach
        if o[0] + wide_x < xs[0] or o[0] - wide_x > xs[-1]:
            continue
        # Axons pass a vessel on the side that is at right angles to both.
        side_u, side_v = slope_v * ax - az, cosine * ay - (sine + slope_u) * ax
        first, last = np.searchsorted(xs, o[0] - wide_x), np.searchsorted(xs, o[0] + wide_x)
        for k in range(np.searchsorted(zs, o[2] - wide_z), np.searchsorted(zs, o[2] + wide_z)):
            for j in range(np.searchsorted(ys, o[1] - wide_y), np.searchsorted(ys, o[1] + wide_y)):
                for i in range(first, last):
                    x, y, z = xs[i] - o[0], ys[j] - o[1], zs[k] - o[2]
                    t = min(max(x * ax + y * ay + z * az, -half), half)
                    x, y, z = x - t * ax, y - t * ay, z - t * az
                    square = x * x + y * y + z * z
                    if square >= reach * reach:
                        continue
                    distance, u, v = math.sqrt(square), cosine * y - (sine + slope_u) * x, z - slope_v * x
                    depth[k, j, i] = max(depth[k, j, i], radius - distance)
                    near = radius / max(distance, radius)
                    fade = (1 - (max(distance - radius, 0.0) / (reach - radius)) ** 2) ** 2
                    if half:
                        push = fade * near**2 * (u * side_u + v * side_v)
                        across[k, j, i] += push * side_u
                        up[k, j, i] += push * side_v
                    else:
                        push = fade * (1 - math.sqrt(1 - near**3))
                        across[k, j, i] += push * u
                        up[k, j, i] += push * v


def write_axons(out: Location, options: Options) -> None:
    tissue = options.tissue or Tissue()
    grid = options.grid((64, 256, 256) if tissue.crossing else SHAPE, (1.0, 1.0, 1.0))
    write_scene(out, grid, Axons(grid, tissue, options.seed).scene, options)
