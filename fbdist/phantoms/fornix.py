"""The 300 streamlines of a human fornix that DIPY ships, each rendered as a bright tube."""

import math

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.files.location import Location
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.phantoms.options import Options
from fbdist.phantoms.render import Scene, write_scene

_RADIUS_VOX = 1.2
_REACH = 3  # radii
Values = NDArray[np.float32]


def write_fornix(out: Location, options: Options) -> None:
    import nibabel
    from dipy.data import get_fnames

    grid = options.grid((136, 192, 224), (1.0, 1.0, 1.0))
    curves = [
        np.asarray(c, np.float64) for c in nibabel.streamlines.load(get_fnames(name="fornix")).streamlines
    ]
    low, high = np.concatenate(curves).min(0), np.concatenate(curves).max(0)
    extent_um = np.array(grid.extent_um[::-1])
    scale = 0.92 * (extent_um / (high - low)).min()
    curves_um = [(curve - (low + high) / 2) * scale + extent_um / 2 for curve in curves]
    write_scene(out, grid, tube_scene(grid, curves_um, _RADIUS_VOX * grid.vox_um), options)


def tube_scene(grid: Grid, curves_um: list[NDArray[np.float64]], radius_um: float) -> Scene:
    """Tubes of Gaussian profile along polylines. The truth is the nearest tube's direction."""
    pieces = np.concatenate([np.stack([curve[:-1], curve[1:]], 1) for curve in curves_um])

    def scene(box: Box) -> tuple[Values, Values]:
        brightness, directions = np.zeros(box.shape, np.float32), np.zeros((3, *box.shape), np.float32)
        z, y, x = grid.centres_um(box)
        _draw(pieces, radius_um, x, y, z, brightness, directions)
        return brightness, directions * (brightness > 0.3)

    return scene


@kernel
def _draw(
    pieces: NDArray[np.float64],
    radius: float,
    xs: NDArray[np.float64],
    ys: NDArray[np.float64],
    zs: NDArray[np.float64],
    brightness: Values,
    directions: Values,
) -> None:
    for piece in pieces:
        a, b = piece[0], piece[1]
        low, high = np.minimum(a, b) - _REACH * radius, np.maximum(a, b) + _REACH * radius
        length = math.sqrt(((b - a) ** 2).sum())
        tx, ty, tz = (b - a) / length
        for k in range(np.searchsorted(zs, low[2]), np.searchsorted(zs, high[2])):
            for j in range(np.searchsorted(ys, low[1]), np.searchsorted(ys, high[1])):
                for i in range(np.searchsorted(xs, low[0]), np.searchsorted(xs, high[0])):
                    x, y, z = xs[i] - a[0], ys[j] - a[1], zs[k] - a[2]
                    t = min(max(x * tx + y * ty + z * tz, 0.0), length)
                    square = (x - t * tx) ** 2 + (y - t * ty) ** 2 + (z - t * tz) ** 2
                    value = math.exp(-square / (2 * radius * radius))
                    if value > brightness[k, j, i]:
                        brightness[k, j, i] = value
                        directions[0, k, j, i], directions[1, k, j, i], directions[2, k, j, i] = tx, ty, tz
