"""Running the later stages on a field of directions that is known exactly, with no scan in between."""

import csv
from unittest import mock

import nibabel
import numpy as np

from fbdist.methods.field import Field, stored_directions
from fbdist.modalities.tensor.method import FRACTION
from fbdist.stages.ingest.planner import plan_volume
from support import run_job


class GivenField:
    flat, halo, reads, maps = False, (0, 0, 0), (), {"fa": FRACTION}

    def __init__(self, grid, directions, fa):
        self.grid, self.directions, self.fa = grid, directions, fa
        self.settings = hash((directions.tobytes(), fa.tobytes()))

    def task_bytes(self, block):
        return 0

    def compute(self, box, rule, mask):
        return Field(self.directions[(..., *box.slices)].copy(), {"fa": self.fa[box.slices].copy()})


def run_field(folder, directions, fa=0.5, **options):
    """A job whose orientation stage gives `directions` (z, y, x, 3), of any length. It has no report."""
    stored = stored_directions(np.moveaxis(unit(directions), -1, 0))
    fa = np.rint(np.broadcast_to(fa, stored.shape[1:]) * FRACTION.unit).astype(np.uint16)
    given = mock.patch(
        "fbdist.modalities.tensor.method.plan_tensor",
        lambda draft, _: GivenField(plan_volume(draft).grid, stored, fa),
    )
    with given, mock.patch("fbdist.api.running.write_report", None):
        return run_job(folder, np.zeros(fa.shape, np.uint8), **{"pyramids": False} | options)


def unit(vectors):
    vectors = np.asarray(vectors, np.float64)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def along(direction, shape):
    return np.broadcast_to(unit(direction), (*shape, 3)).copy()


def places(shape, voxel=(1, 1, 1)):
    """x, y and z of every voxel, from the middle."""
    axes = ((np.arange(n) - (n - 1) / 2) * side for n, side in zip(shape, voxel, strict=True))
    return np.meshgrid(*axes, indexing="ij")[::-1]


def helices(shape, twist, voxel=(1, 1, 1)):
    """Fibres that wind about the middle of each plane by `twist` radians per unit of z."""
    x, y, _ = places(shape, voxel)
    return np.stack([-twist * y, twist * x, np.ones(shape)], -1)


def crossing(shape, degrees, spread=0.1, half_width=12):
    """A band along x, and one turned from it in the xy plane. Where they meet, planes take turns."""
    x, y, _ = places(shape)
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    first, second = np.abs(y) < half_width, np.abs(c * y - s * x) < half_width
    second &= ~first | (np.arange(shape[0]) % 2 == 1)[:, None, None]
    field = np.where(second[..., None], (c, s, 0), (1, 0, 0))
    return (field + spread * np.random.default_rng(0).normal(size=field.shape)) * (first | second)[..., None]


def write_points(folder, points, name="seeds.csv"):
    np.savetxt(folder / name, np.atleast_2d(points), delimiter=",")
    return name


def read_streamlines_um(path):
    return [1000 * np.asarray(s, np.float64) for s in nibabel.streamlines.load(path).streamlines]


def read_table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))
