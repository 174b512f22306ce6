"""Marks to add to real scans, and what they do to directions with `input.stripes` and without."""

import numpy as np
import tifffile
from scipy import ndimage

from support import angles, sample, write_job
from support.run import quick_run

FAST = {"orientation": {"sigma": "1 vox", "rho": "3 vox"}, "pyramids": False}
SCANS = {
    "axons": "axons-light-sheet/axons.tif",
    "brain": "mouse-micro-ct/sample.tif",
    "heart": "heart-hip-ct/slices",
    "carbon": "carbon-micro-ct/fiberform.tif",
}


def _stack(name):
    path = sample(name)
    return tifffile.imread(sorted(path.iterdir()) if path.is_dir() else path)


def real_scan(name):
    return _stack(SCANS[name])


def tissue(name, first, crop):
    """Where the slices from `first` on are not background, whose directions mean nothing."""
    if name == "heart":
        return _stack("heart-hip-ct/mask")[first : first + len(crop)] > 0
    return crop >= (90 if name == "carbon" else 0)


def run(folder, volume, name, execution=None, **given):
    volume = volume.astype(np.float32)
    return quick_run(write_job(folder, volume, name=name, input=given, execution=execution or {}, **FAST))


def noise(shape, sigma, seed=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return values / values.std()


def marks_for(shape):
    """Factors on the brightness, by kind. Stripes and shadows run along x."""
    depth, rows, columns = shape
    stripes = noise((depth, rows, 1), (1.5, 1.5, 0))
    return {
        "stripes": 1 + 0.15 * stripes,
        "faint stripes": 1 + 0.05 * stripes,
        "shadows": 1 + 0.1 * noise(shape, (1, 1, 60)),
        "seams": 1 + 0.3 * (np.arange(columns) % 40 / 40) + 0.3 * (np.arange(rows) % 30 / 30)[:, None],
        "steps": 1 + 0.08 * noise((depth, 1, 1), 0),
        "fading": np.exp(-np.arange(depth) / 30)[:, None, None],
    }


def _directions(folder, volume, name, stripes=False):
    return run(folder, volume, name, stripes=stripes).directions[...]


def errors(folder, clean, marks, stripes=True):
    """For each of the marks, every voxel's angle to the clean scan's direction: as marked, and as mended."""
    truth = _directions(folder, clean, "clean")
    for n, factors in enumerate(marks):
        spoilt = _directions(folder, clean * factors, f"spoilt{n}")
        mended = _directions(folder, clean * factors, f"mended{n}", stripes)
        yield angles(spoilt, truth), angles(mended, truth)


def moved(folder, clean, stripes=True):
    """The angle by which `stripes` turns each direction of a scan without marks."""
    return angles(_directions(folder, clean, "plain"), _directions(folder, clean, "filtered", stripes))
