"""Serial sections of a known anatomy, each mounted in its own way."""

import numpy as np
import tifffile
from scipy import ndimage

from support.psoct import DN, axes, measure

SHAPE = (12, 128, 144)
VOXEL = {"z": "40 um", "y": "10 um", "x": "10 um"}
MISSING, FLIPPED, TORN, SMALL = 5, 2, 8, 10
_MOTTLE = sum(
    (blobs := ndimage.gaussian_filter(np.random.default_rng(n).normal(size=(16, 160, 176)), (1.5, n, n)))
    / blobs.std()
    for n in (2, 5)
)


def anatomy(k, y, x):
    """Axes and birefringence of an oval that moves a pixel along x with each section, as its fibres do."""
    x = x - (k - 6)
    inside = np.hypot((y - 64) / 48, (x - 72) / 54) < 1
    mottle = ndimage.map_coordinates(_MOTTLE, [k + 2 + 0 * y, y + 16, x + 16], order=3, mode="mirror")
    axis = axes(40 + 0.25 * (x - 72) + 0.15 * (y - 64), 58 + 6 * np.sin(y / 30))
    return axis, DN * (1 + 0.15 * mottle) * inside


def mounted(k, shape=SHAPE[1:], turn=8.0, shift=5.0, stretch=1.0):
    """Where each pixel of a section lies in the anatomy, and the degrees by which it is turned there."""
    random, (y, x) = np.random.default_rng(100 + k), np.indices(shape, float)
    angle, dy, dx = random.uniform(-1, 1, 3) * [np.radians(turn), shift, shift] * (k > 0)
    c, s, v, u = np.cos(angle), np.sin(angle), y - shape[0] / 2, x - shape[1] / 2
    phases, size = random.uniform(0, 7, 2), stretch * (k > 0)
    y, x = (
        shape[0] / 2 + s * u + c * v + dy + size * np.sin(x / 35 + phases[0]),
        shape[1] / 2 + c * u - s * v + dx + size * np.sin(y / 35 + phases[1]),
    )
    (yy, yx), (xy, xx) = np.gradient(y), np.gradient(x)
    return y, x, np.arctan2(yx - xy, xx + yy)


def section_of(k, **how):
    """The axes in the section's own frame, and its birefringence."""
    y, x, turn = mounted(k, **how)
    (axis, strength), c, s = anatomy(k, y, x), np.cos(turn), np.sin(turn)
    return np.stack(
        [c * axis[..., 0] + s * axis[..., 1], c * axis[..., 1] - s * axis[..., 0], axis[..., 2]], -1
    ), strength


def torn(values):
    """A gap four pixels wide, with the tissue to its right pushed aside."""
    out = values.copy()
    out[:, 94:], out[:, 90:94] = np.roll(values[:, 90:-4], 3, 0), 0
    return out


def psoct_series(folder, damaged):
    """`input.views`. The tilted view of a damaged series is 10% dimmer, and numbered from 1."""
    folder.mkdir()
    for k in (k for k in range(SHAPE[0]) if not (damaged and k == MISSING)):
        axis, strength = section_of(k) if damaged else anatomy(k, *np.indices(SHAPE[1:], float))
        if damaged and k == FLIPPED:
            axis, strength = axis[:, ::-1] * [-1, 1, -1], strength[:, ::-1]
        if damaged and k == TORN:
            axis, strength = torn(axis), torn(strength)
        if damaged and k == SMALL:
            axis, strength = axis[:-6, :-4], strength[:-6, :-4]
        for tilt in (0, 15):
            dn, angle = measure(axis, tilt, dn=strength, noise=0.005, seed=k)
            number = k + bool(damaged and tilt)
            tifffile.imwrite(
                folder / f"dn{tilt}_{number}.tif", dn * np.float32(0.9 if damaged and tilt else 1)
            )
            tifffile.imwrite(folder / f"angle{tilt}_{number}.tif", angle)
    return [
        {
            "tilt": tilt,
            "birefringence": f"{folder}/dn{tilt}_*.tif",
            "orientation": f"{folder}/angle{tilt}_*.tif",
        }
        for tilt in (0, 15)
    ]


def crossing_share(result, k, spacing_um):
    """Of the streamlines that reach the section before k, those that also reach the one after."""
    spans = np.array([(line[:, 2].min(), line[:, 2].max()) for line in result.streamlines]) / spacing_um
    reach = (spans[:, 0] < k - 1) & (spans[:, 1] > k - 1)
    assert reach.sum() > 20
    return np.mean(spans[reach, 1] > k + 1)
