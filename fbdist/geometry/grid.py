"""Where voxels lie: the one place that knows the stored frame and the world frame."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.geometry.box import Box, Shape, Triple, three

IDENTITY = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@dataclass(frozen=True)
class Grid:
    """A lattice of voxels. `shape`, `voxel_um` and `origin_um` are in (z, y, x) order, like the arrays.

    Points are (x, y, z) in micrometres along the array's own axes: the centre of voxel [k, j, i] lies at
    origin + (i·dx, j·dy, k·dz). Exports are in the world frame, `rotation @ point / 1000` millimetres.
    The rotation, which may mirror, differs from the identity only if the input states one. That of
    sections may be sheared too.
    """

    shape: Shape
    voxel_um: Triple
    origin_um: Triple = (0.0, 0.0, 0.0)
    rotation: tuple[Triple, Triple, Triple] = IDENTITY

    @property
    def box(self) -> Box:
        return Box.of(self.shape)

    @property
    def vox_um(self) -> float:
        """The length of the unit `vox`: the smallest voxel side."""
        return min(self.voxel_um[1:] if self.shape[0] == 1 else self.voxel_um)

    @property
    def extent_um(self) -> Triple:
        return three(n * d for n, d in zip(self.shape, self.voxel_um, strict=True))

    @property
    def is_sheared(self) -> bool:
        rotation = np.array(self.rotation)
        return not np.allclose(rotation.T @ rotation, np.eye(3), atol=1e-3)

    def points_um(self, index_xyz: ArrayLike) -> NDArray[np.float64]:
        """Points from fractional voxel indices (i, j, k)."""
        return np.asarray(index_xyz, np.float64) * self.voxel_um[::-1] + self.origin_um[::-1]

    def index_xyz(self, points_um: ArrayLike) -> NDArray[np.float64]:
        """Fractional voxel indices (i, j, k) of points."""
        return (np.asarray(points_um, np.float64) - self.origin_um[::-1]) / self.voxel_um[::-1]

    def centres_um(self, box: Box) -> tuple[NDArray[np.float64], ...]:
        """The z, y and x coordinates of the voxel centres of a box, as three 1D arrays."""
        axes = zip(box.start, box.stop, self.voxel_um, self.origin_um, strict=True)
        return tuple(origin + side * np.arange(a, b, dtype=np.float64) for a, b, side, origin in axes)

    def whole_voxels(self, length_um: float) -> Shape:
        """A length in whole voxels along each axis, at least one."""
        return three(max(1, int(length_um / side + 0.5)) for side in self.voxel_um)

    def coarsened(self, factor: Shape) -> "Grid":
        """The grid of cells that each cover `factor` voxels, centred on them."""
        axes = zip(self.origin_um, self.voxel_um, factor, strict=True)
        return replace(self.strided(factor), origin_um=three(o + d * (f - 1) / 2 for o, d, f in axes))

    def strided(self, stride: Shape) -> "Grid":
        """The grid of every `stride`-th voxel, starting with the first."""
        sides = three(d * s for d, s in zip(self.voxel_um, stride, strict=True))
        return replace(self, shape=self.box.coarsened(stride).shape, voxel_um=sides)

    def stride_over(self, finer: "Grid") -> Shape:
        """The stride by which it was made from a finer grid."""
        return three(round(a / b) for a, b in zip(self.voxel_um, finer.voxel_um, strict=True))

    def cropped(self, box: Box) -> "Grid":
        axes = zip(self.origin_um, self.voxel_um, box.start, strict=True)
        return replace(self, shape=box.shape, origin_um=three(o + d * a for o, d, a in axes))

    @property
    def to_world_mm(self) -> NDArray[np.float64]:
        """The 3 × 3 matrix from stored points to world millimetres."""
        return np.array(self.rotation) / 1000

    @property
    def affine_mm(self) -> NDArray[np.float64]:
        """The NIfTI affine, from (i, j, k) to world millimetres."""
        affine = np.eye(4)
        affine[:3, :3] = self.to_world_mm * self.voxel_um[::-1]
        affine[:3, 3] = self.to_world_mm @ self.origin_um[::-1]
        return affine

    @classmethod
    def from_affine_mm(cls, shape: Shape, affine: NDArray[np.float64]) -> "Grid":
        sides = np.linalg.norm(affine[:3, :3], axis=0)
        rotation = affine[:3, :3] / sides
        origin = np.linalg.solve(rotation, affine[:3, 3])
        # Headers hold float32, in which 0.0012 mm reads as 1.2000000569 µm.
        voxel_um = three(float(f"{side * 1000:.7g}") for side in sides[::-1])
        rows = three(three(row) for row in rotation.tolist())
        return cls(shape, voxel_um, three((origin[::-1] * 1000).tolist()), rows)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Grid":
        rotation = three(three(row) for row in data["rotation"])
        return cls(three(data["shape"]), three(data["voxel_um"]), three(data["origin_um"]), rotation)
