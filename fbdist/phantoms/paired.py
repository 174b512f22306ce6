"""One sample as a micro-CT-like scan and, turned, scaled and warped, as diffusion MRI.

The scan is the folder itself. Its `mri` folder holds the diffusion data and the truth about them.
Lengths here are in the scan's smallest voxel side, from the middle of the volume.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from fbdist.files.location import Location
from fbdist.formats.nifti_writer import write_nifti
from fbdist.geometry.box import Box, Triple, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import centres
from fbdist.methods.harmonics import hemisphere
from fbdist.phantoms.bundles import BundleField, helix, scene_of, straight
from fbdist.phantoms.options import Options
from fbdist.phantoms.render import DEFAULT_NOISE, write_scene

Values = NDArray[Any]
_SHAPE, _VOXEL_UM = (96, 112, 136), (30.0, 30.0, 30.0)
_TURN = Rotation.from_rotvec(np.radians(30) * np.array([1, 2, 2]) / 3).as_matrix()
_SCALE = np.array([0.88, 0.93, 0.9])
#: MRI voxels along the scan's longest side, and the warp's amplitude in MRI voxels.
_MRI_VOXELS, _WARP = 28, 0.9
#: Diffusivities of fixed tissue, in mm²/s.
AXIAL, RADIAL, GREY = 6e-4, 1e-4, 3e-4
_SHELLS = ((2000, 16), (4000, 48))


def _helix_along_x(x: Values, y: Values, z: Values, side: float) -> BundleField:
    sample = helix(y, z, x, 0.6 * side)
    along_y, along_z, along_x = sample.direction
    return sample._replace(direction=(along_x, along_y, along_z))


#: Each with its offset, in the scan's smallest side.
_BUNDLES: list[tuple[Any, Triple]] = [
    (straight((1, 0.2, 0.1), 0.11), (0, 0.2, 0.2)),
    (straight((0.2, 1, -0.3), 0.1), (-0.4, 0, 0)),
    (_helix_along_x, (0, -0.12, -0.08)),
]


class Brain(NamedTuple):
    """An egg of grey matter with nuclei and three bundles in it, which has no symmetry."""

    #: Of the scan: x, y, z.
    extent: Values

    def depth(self, x: Values, y: Values, z: Values) -> Values:
        a, b, c = (2 * p / float(e) for p, e in zip((x, y, z), self.extent, strict=True))
        radius = np.sqrt(a * a + (b * b + c * c) * (1 + 0.25 * a) ** 2)
        return (0.9 - radius) * float(self.extent.min()) / 2

    def nuclei(self, x: Values, y: Values, z: Values) -> Values:
        """From 0 outside them to 1 inside."""
        a, b, c = (p * float(13 / self.extent.min()) for p in (x, y, z))
        return (
            0.5 + 1.5 * (np.sin(a + 0.3 * b) * np.sin(b + 1) + np.sin(c + 0.4 * a) * np.cos(b - 0.3 * c))
        ).clip(0, 1)

    def bundles(self, x: Values, y: Values, z: Values, side: float) -> BundleField:
        """At each point, the bundle that it is deepest in."""
        samples = [bundle(x - a * side, y - b * side, z - c * side, side) for bundle, (a, b, c) in _BUNDLES]
        fields = [np.broadcast_arrays(s.u, s.v, s.depth, *s.direction) for s in samples]
        deepest = np.argmax([field[2] for field in fields], 0)
        u, v, depth, *direction = (np.choose(deepest, choices) for choices in zip(*fields, strict=True))
        return BundleField(u, v, np.minimum(depth, self.depth(x, y, z) - 2), direction)

    def place(self, points: Values) -> Values:
        """Where points (..., 3) of the MRI lie in the scan."""
        side = self.extent.max()
        bent = points + _WARP * side / _MRI_VOXELS * np.sin(5.5 / side * points[..., [1, 2, 0]] + [1, 2, 4])
        return (bent * _SCALE) @ _TURN.T


def write_paired(out: Location, options: Options) -> None:
    grid = options.grid(_SHAPE, _VOXEL_UM)
    brain = Brain(np.array(grid.extent_um[::-1]) / grid.vox_um)
    middle_um = grid.points_um((np.array(grid.shape[::-1]) - 1) / 2)
    fibres = scene_of(grid, [brain.bundles], options.seed)

    def scene(box: Box) -> tuple[Values, Values]:
        axes = zip(grid.centres_um(box), middle_um[::-1], strict=True)
        z, y, x = np.ix_(*(((um - middle) / grid.vox_um).astype(np.float32) for um, middle in axes))
        texture, directions = fibres(box)
        grey = (0.3 + 0.14 * brain.nuclei(x, y, z)) * (brain.depth(x, y, z) + 0.5).clip(0, 1)
        # A hard edge would be a staircase, whose steps face along the fibres.
        white = (0.5 + brain.bundles(x, y, z, float(brain.extent.min())).depth / 2).clip(0, 1)
        return (grey + (0.62 - grey) * white + 0.55 * texture).astype(np.float32), directions

    _write_mri(out / "mri", brain, middle_um, grid.vox_um, options)
    write_scene(out, grid, scene, options)


def _write_mri(out: Location, brain: Brain, middle_um: Values, vox_um: float, options: Options) -> None:
    side = float(brain.extent.max()) / _MRI_VOXELS
    reach = np.linalg.norm(_TURN.T * brain.extent, axis=1) / _SCALE
    shape = three(int(n) + 4 for n in reach[::-1] / side)
    own = Grid(shape, (side,) * 3, three(-side * (n - 1) / 2 for n in shape))
    # Far from the scan in the world, as the frames of two machines are.
    grid = Grid(shape, (side * vox_um,) * 3, three(-side * vox_um * (n + 7) for n in shape))
    b = np.concatenate([[0, 0], *(np.full(count, value) for value, count in _SHELLS)])
    gradients = np.concatenate([np.zeros((2, 3)), *(hemisphere(count) for _, count in _SHELLS)])
    signal, share = np.zeros((*shape, len(b))), np.zeros(shape)
    for offset in np.indices((3, 3, 3)).reshape(3, -1).T:
        b0, axes = _tissue(brain, centres(own) + (offset - 1) * side / 3)
        fibre = axes.any(-1)
        grey = (b0 > 0) & ~fibre
        signal[grey] += b0[grey, None] * np.exp(-b * GREY) / 27
        signal[fibre] += (
            b0[fibre, None] * np.exp(-b * (RADIAL + (AXIAL - RADIAL) * (axes[fibre] @ gradients.T) ** 2)) / 27
        )
        share += fibre / 27
    sigma = (DEFAULT_NOISE if options.noise is None else options.noise) / 2
    real, imaginary = np.random.default_rng(options.seed).normal(0, sigma, (2, *signal.shape))
    images = {
        "dwi": 1000 * np.hypot(signal + real, imaginary),
        "true_axis": _tissue(brain, centres(own))[1] * share[..., None],
        "true_warp": (brain.place(centres(own)) * vox_um + middle_um) / 1000,
    }
    for name, values in images.items():
        with (out / f"{name}.nii.gz").writing() as file:
            write_nifti(file, grid, values.shape[-1], np.moveaxis(values, -1, 0))
    # The affine is right-handed, so FSL's x runs the other way.
    for name, rows in (("dwi.bval", [b]), ("dwi.bvec", (gradients * [-1, 1, 1]).T)):
        (out / name).write_bytes("".join(" ".join(f"{v:.7g}" for v in row) + "\n" for row in rows).encode())


def _tissue(brain: Brain, points: Values) -> tuple[Values, Values]:
    """The unweighted signal at points of the MRI, and the fibres' direction in its frame, or zero."""
    x, y, z = np.moveaxis(brain.place(points), -1, 0)
    sample = brain.bundles(x, y, z, float(brain.extent.min()))
    fibre = sample.depth > 0
    inside, axes = points[fibre], np.zeros(points.shape)
    jacobians = np.stack(
        [brain.place(inside + step) - brain.place(inside - step) for step in np.eye(3) / 100], -1
    )
    turned = np.linalg.solve(jacobians, np.stack(sample.direction, -1)[fibre][..., None])[..., 0]
    axes[fibre] = turned / np.linalg.norm(turned, axis=-1, keepdims=True)
    return np.where(fibre, 0.6, 1 - 0.2 * brain.nuclei(x, y, z)) * (brain.depth(x, y, z) > 0), axes
