"""Small scans of tissue with known truth, made unlike the product's own phantoms."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage


class Scene(NamedTuple):
    scan: np.ndarray
    obstacles: np.ndarray
    fibre: np.ndarray
    #: (z, y, x, 3), components x, y, z.
    truth: np.ndarray


def bundle(shape=(48, 56, 112), level=30, noise=8, share=0.07, radius=5, width=99, drift=0.2, seed=0):
    """Random texture about 140 that winds along x within `width` of the middle, on a ground of 30.

    One vessel crosses it, and balls of the same `level` bring the obstacles up to `share`.
    """
    random, (z, y, x) = np.random.default_rng(seed), np.indices(shape, np.float32)
    lane, picture = y - 5 * np.sin(x / 40), ndimage.gaussian_filter(random.normal(size=(64, 320)), 1.2)
    scan = 140 + 25 * ndimage.map_coordinates(picture / picture.std(), [z, lane + 10], order=1, mode="wrap")
    inside = np.hypot(z - shape[0] // 2, lane - shape[1] / 2) < width
    obstacles = np.hypot(x - shape[2] / 2 + 0.3 * (z - shape[0] // 2), y - shape[1] / 2) < radius
    while obstacles.mean() < share:
        k, j, i = random.random(3) * shape
        obstacles |= (z - k) ** 2 + (y - j) ** 2 + (x - i) ** 2 < (radius * random.uniform(0.7, 1.3)) ** 2
    filled = ndimage.gaussian_filter(obstacles.astype(np.float32), 0.6)
    scan = np.where(inside, scan, 30) * (1 - filled) + level * filled + noise * random.normal(size=shape)
    truth = np.stack([np.ones(shape), np.cos(x / 40) / 8, np.zeros(shape)], -1)
    scan = (scan * (1 + drift * x / shape[2])).astype(np.float32)
    return Scene(scan, obstacles & inside, inside & ~obstacles, truth)


def sparse_axons(shape=(48, 64, 96), count=12, noise=5, somata=0, width=1.2, seed=0):
    """Straight bright axons on a ground of 300. `fibre` is their cores, and `obstacles` the cell bodies."""
    random, points = np.random.default_rng(seed), np.moveaxis(np.indices(shape, np.float32), 0, -1)
    scan, truth, met = np.zeros(shape), np.zeros((*shape, 3)), np.zeros(shape, int)
    for _ in range(count):
        along = random.normal(size=3) * (shape[0] > 1, 1, 1)
        along /= np.linalg.norm(along)
        offset = points - (random.random(3) * np.subtract(shape, 1)).astype(np.float32)
        squared = (offset**2).sum(-1) - (offset @ along) ** 2
        scan += random.uniform(60, 120) * np.exp(-squared / (2 * width**2))
        truth[squared < 1], met = along[::-1], met + (squared < 36)
    bodies = np.zeros(shape, bool)
    for _ in range(somata):
        bodies |= ((points - random.random(3) * np.subtract(shape, 1)) ** 2).sum(-1) < 25
    scan += 300 + 150 * ndimage.gaussian_filter(bodies * 1.0, 0.7) + noise * random.normal(size=shape)
    cores = truth.any(-1) & (met == 1) & ~ndimage.maximum_filter(bodies, 9)
    return Scene(scan.astype(np.float32), bodies, cores, truth)
