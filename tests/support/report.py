"""A small scan whose truth can be seen in a picture: one bright rod of fibres in a dark box."""

import numpy as np

from support import fibres

SHAPE = (40, 56, 72)
#: The rod runs along x. Its axis is off centre in y and z, so that a flip or a swap of axes shows.
ROD_Z, ROD_Y, ROD_RADIUS = 12, 38, 7


def rod():
    z, y, _ = np.ogrid[: SHAPE[0], : SHAPE[1], :1]
    inside = np.hypot(z - ROD_Z, y - ROD_Y) <= ROD_RADIUS
    noise = np.random.default_rng(0).normal(20, 2, SHAPE)
    return np.where(inside, 100 + fibres(SHAPE, (1, 0, 0), wavelength=6) / 2, noise).astype(np.uint8)


ROD_JOB = {
    "voxel_size": "2 um",
    "orientation": {"rho": "2 vox"},
    "mask": {"min_intensity": 60},
    "fod": {"cell": "8 vox"},
    "tracking": {"seeds": {"spacing": "3 vox"}},
}


def is_red(pixels):
    red, green, blue = np.moveaxis(np.asarray(pixels)[..., :3].astype(int), -1, 0)
    return (red > 90) & (red > 2 * green) & (red > 2 * blue)
