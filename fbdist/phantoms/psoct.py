"""A dual-angle PS-OCT scan of the brainstem field: en-face maps, depth profiles, and a job for each."""

from typing import Any

import numpy as np
import yaml

from fbdist.files.location import Location
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling, rounded_block
from fbdist.methods.field import DIRECTION_UNIT, stored_directions
from fbdist.phantoms.brainstem import BIREFRINGENCE, Array, Brainstem, apparent, misaligned
from fbdist.phantoms.options import Options
from fbdist.phantoms.render import normal_noise
from fbdist.storage.layer import Encoding, Layer, write_together

TILTS = {"normal": 0, "tilted": 15}
DEFAULT_NOISE = 0.01
_WAVELENGTH_UM, _SLAB_SAMPLES, _DEPTH_SAMPLES = 1.3, 50, 72
#: Depth profiles are 72 times the size of their maps, so they show a field of at most this shape.
_MOST_FOR_DEPTH = 3, 96, 128
_FLOAT = Encoding("float32")


class Beam:
    """What one view sees in the rows and columns of a box, in any section."""

    def __init__(self, scene: Brainstem, tilt: float, box: Box, aligned: bool) -> None:
        self.scene, self.tilt, self.turn = scene, tilt, np.zeros((), np.float32)
        self.y, self.x = (along.astype(np.float32) for along in np.ogrid[box.slices[1:]])
        if tilt and not aligned:
            self.y, self.x, self.turn = misaligned(self.y, self.x, scene.grid.shape, tilt)
        self.strength = scene.birefringence(self.y, self.x)
        self.axes = scene.circling_axes(self.y, self.x)
        self.circling = apparent(self.axes, tilt)

    def maps(self, box: Box, noise: float) -> tuple[Array, Array]:
        """Apparent birefringence and degrees. Each component of the vector gets noise, in the tissue only."""
        bundle, tissue = self.scene.in_bundle(box.start[0], self.y, self.x), self.strength > 0
        parts = []
        for n, (around, along) in enumerate(
            zip(self.circling, apparent(self.scene.bundle_axis, self.tilt), strict=True)
        ):
            part = np.where(bundle, along, around) * self.strength
            if noise:
                seed = 4 * self.scene.seed % 2**62 + 2 * bool(self.tilt) + n
                part += normal_noise(box, self.scene.grid.shape, seed)[0] * (
                    tissue * np.float32(noise * BIREFRINGENCE)
                )
            parts.append(part)
        a, b = parts
        angle = np.arctan2(b, a) * np.float32(180 / np.pi) + self.turn
        return np.sqrt(a * a + b * b)[None], ((angle - 180 * np.rint(angle / 180)) * tissue)[None]


def _sections(tiling: Tiling, column: Box) -> list[Box]:
    return [Box((k, *column.start[1:]), (k + 1, *column.stop[1:])) for k in range(tiling.shape[0])]


def _columns(grid: Grid) -> tuple[Tiling, Tiling]:
    """Blocks, and those of the first section."""
    block = rounded_block(grid.shape, 1024, (1, 16, 16), flat=True)
    return Tiling(grid.shape, block), Tiling((1, *grid.shape[1:]), block)


def write_maps(out: Location, scene: Brainstem, noise: float, aligned: bool = False) -> list[dict[str, Any]]:
    """Returns the job's `input.views`."""
    (tiling, columns), views = _columns(scene.grid), []
    for name, tilt in TILTS.items():
        files = {quantity: f"{name}_{quantity}.ome.zarr" for quantity in ("birefringence", "orientation")}
        layers = [Layer(out / file, scene.grid, _FLOAT) for file in files.values()]
        for layer in layers:
            layer.create(tiling.block)
        for column in columns:
            beam = Beam(scene, tilt, column, aligned)
            for box in _sections(tiling, column) if beam.strength.any() else []:
                write_together(box, list(zip(layers, beam.maps(box, noise), strict=True)))
        for layer in layers:
            layer.publish()
        views.append({"tilt": tilt, **files})
    return views


def _write_truth(out: Location, scene: Brainstem) -> None:
    truth = Layer(out / "truth.ome.zarr", scene.grid, Encoding("int16", DIRECTION_UNIT, 3, "axis"))
    tiling, columns = _columns(scene.grid)
    truth.create(tiling.block)
    for column in columns:
        beam = Beam(scene, 0, column, aligned=True)
        for box in _sections(tiling, column):
            bundle = scene.in_bundle(box.start[0], beam.y, beam.x)
            axes = np.where(bundle, scene.bundle_axis[:, None, None], beam.axes) * (beam.strength > 0)
            truth.write(box, stored_directions(axes)[:, None])
    truth.publish()


def profiles(strength: Array, angle: Array, step_um: float, noise: float, seed: Any) -> dict[str, Array]:
    """Single-pass depth profiles in degrees, of maps (y, x), under a wavy surface.

    Air gives random angles. Tissue gives 100 × `noise` degrees of noise in each sample.
    """
    random, (y, x) = np.random.default_rng(seed), np.ogrid[: angle.shape[0], : angle.shape[1]]
    below = np.arange(_DEPTH_SAMPLES)[:, None, None] - np.rint(11 + 4 * np.sin(x / 20) + 3 * np.cos(y / 15))
    tissue, jitter = (below >= 0) & (strength > 0), random.normal(0, 100 * noise, (3, *below.shape))
    retardance = 5 + 360 * strength * below * step_um / _WAVELENGTH_UM + jitter[0]
    volumes = {
        "retardance": np.where(tissue, retardance, random.uniform(0, 90, below.shape)),
        "orientation": np.where(
            tissue, (angle + jitter[1] + 90) % 180 - 90, random.uniform(-90, 90, below.shape)
        ),
        "intensity": np.where(tissue, 100 * np.exp(-below * step_um / 300), 10) + jitter[2],
    }
    return {quantity: values.astype(np.float32) for quantity, values in volumes.items()}


def _write_profiles(out: Location, scene: Brainstem, noise: float) -> list[dict[str, Any]]:
    tiling, step_um = _columns(scene.grid)[0], scene.grid.voxel_um[0] / _SLAB_SAMPLES
    grid = Grid((_DEPTH_SAMPLES, *scene.grid.shape[1:]), (step_um, *scene.grid.voxel_um[1:]))
    depth = {
        "step": f"{step_um:g} um",
        "wavelength": f"{_WAVELENGTH_UM} um",
        "passes": 1,
        "retardance_unit": "degrees",
    }
    views = []
    for name, tilt in TILTS.items():
        beam = Beam(scene, tilt, tiling[0], aligned=False)
        for k, box in enumerate(tiling):
            strength, angle = beam.maps(box, 0)
            for quantity, values in profiles(
                strength[0], angle[0], step_um, noise, [scene.seed, tilt, k]
            ).items():
                layer = Layer(out / f"{name}_{quantity}_{k}.ome.zarr", grid, _FLOAT)
                layer.create(grid.shape)
                layer.write(grid.box, values)
                layer.publish()
        files = {quantity: f"{name}_{quantity}_*.ome.zarr" for quantity in ("retardance", "orientation")}
        views.append({"tilt": tilt, **files, "depth": dict(depth)})
    return views


def _write_job(out: Location, grid: Grid, views: list[dict[str, Any]], output: str) -> None:
    sides = {axis: f"{side:g} um" for axis, side in zip("zyx", grid.voxel_um, strict=True)}
    spacing = max(8, min(grid.shape[1:]) // 100)
    job = {
        "input": {"voxel_size": sides, "views": views},
        "output": output,
        "orientation": {"method": "psoct", "registration": "deformable"},
        "mask": {"min_birefringence": 1.0e-4, "max_uncertainty": 15},
        "fod": {"cell": "50 vox"},
        "tracking": {
            "seeds": {"spacing": f"{spacing} vox"},
            "max_angle": 60,
            "max_length": f"{max(grid.shape) * 3} vox",
        },
    }
    (out / "job.yaml").write_bytes(yaml.safe_dump(job, sort_keys=False).encode())


def write_psoct(out: Location, options: Options) -> None:
    scene = Brainstem(options.grid((19, 256, 384), (150, 10, 10)), options.seed)
    noise = DEFAULT_NOISE if options.noise is None else options.noise
    _write_job(out, scene.grid, write_maps(out, scene, noise), "result")
    _write_truth(out, scene)
    small = Brainstem(scene.grid.cropped(scene.grid.box.clipped(Box.of(_MOST_FOR_DEPTH))), options.seed)
    _write_job(out / "depth", small.grid, _write_profiles(out / "depth", small, noise), "result")
    _write_truth(out / "depth", small)
