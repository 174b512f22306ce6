"""All that decides a structure tensor's values, for a run and for an array in memory alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, three
from fbdist.methods.field import DIRECTION_UNIT, FRACTION_UNIT
from fbdist.methods.tensor import scale_space
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.sampled import Patch, Solved, orient_sampled, sampled_working_bytes
from fbdist.methods.tensor.sampling import gradient_spacing
from fbdist.methods.tensor.volume import FA, orient, working_bytes

_NO_SHAPE = np.empty((0, 0, 0, 0), np.float32)


@dataclass(frozen=True)
class Recipe:
    scan: Shape
    scales: Sequence[Scale]
    gamma: float
    stride: Shape = (1, 1, 1)
    #: Whether the gradient is sampled as sparsely as each scale allows.
    sparse: bool = False
    #: Whether patches say what to ignore.
    ignores: bool = False
    #: The further maps that are wanted, by the job's names.
    maps: Sequence[str] = ()

    @property
    def reach(self) -> Shape:
        return three(map(max, zip(*(scale.halo for scale in self.scales), strict=True)))

    @property
    def with_shape(self) -> bool:
        return bool(set(self.maps) - {"linearity"})

    @property
    def enough_fa(self) -> int:
        """A scale's largest FA counts as no more than this, so that the search for it can end there."""
        return scale_space.nearly_ideal_fa(self.gamma, self.scan[0] == 1) if self.sparse else FRACTION_UNIT

    def _spacing(self, scale: Scale) -> Shape | None:
        """Of the sampled kernel's gradients. None where the dense kernel serves."""
        spacing = gradient_spacing(scale, self.scan, self.ignores) if self.sparse else (1, 1, 1)
        saves = self.sparse and max(*spacing, *self.stride) > 1
        return spacing if saves or self.ignores or self.with_shape else None

    def at_scale(
        self, scale: Scale, patch: Patch, normalisation: Normalisation, keep: Box, stored: bool = True
    ) -> Solved:
        """At every `stride`-th voxel of a box of the scan."""
        given = scale, normalisation, self.gamma
        if spacing := self._spacing(scale):
            return orient_sampled(patch, *given, keep, self.stride, spacing, stored, self.with_shape)
        field = orient(patch.voxels, *given, keep.relative_to(patch.box), self.stride, stored)
        return Solved(field, _NO_SHAPE)

    def largest_fa(self, scale: Scale, patch: Patch, normalisation: Normalisation, keep: Box) -> int:
        if self._spacing(scale):
            return int(self.at_scale(scale, patch, normalisation, keep).field[FA].max())
        within = keep.relative_to(patch.box)
        return int(
            orient(patch.voxels, scale, normalisation, self.gamma, within, self.stride, True, True).max()
        )

    def working_bytes(self, block: Shape) -> int:
        """For a block of outputs, beside the patch and the five stored channels."""

        def of(scale: Scale) -> int:
            if spacing := self._spacing(scale):
                return sampled_working_bytes(block, scale, self.stride, spacing, self.scan[0] == 1)
            return working_bytes(block, scale, self.stride)

        per_output = 4 * 33 * self.with_shape
        return max(map(of, self.scales)) + per_output * Box.of(block).size

    def shape_maps(self, solved: Solved) -> dict[str, NDArray[Any]]:
        """The further maps, stored or not as the field is. Channels come first."""
        field, shape, maps = solved.field, solved.shape, dict[str, NDArray[Any]]()
        is_stored = field.dtype == np.int16

        def axis(vector: NDArray[Any]) -> NDArray[Any]:
            return np.rint(vector * DIRECTION_UNIT).astype(np.int16) if is_stored else vector

        if "linearity" in self.maps:
            maps["linearity"] = field[4].astype(np.uint16 if is_stored else np.float32)
        if "planarity" in self.maps:
            maps["planarity"] = np.rint(shape[3] * FRACTION_UNIT).astype(np.uint16) if is_stored else shape[3]
        if "normal" in self.maps:
            maps["normal"] = axis(shape[:3])
        if "eigenvalues" in self.maps:
            maps |= {f"eigenvalue{n + 1}": shape[4 + n] for n in range(3)}
        if "eigenvectors" in self.maps:
            middle = np.cross(field[:3] / np.float32(DIRECTION_UNIT if is_stored else 1), shape[:3], axis=0)
            maps["eigenvectors"] = np.concatenate([axis(shape[:3]), axis(middle.clip(-1, 1)), field[:3]])
        return maps


def dominant(each: Iterable[Solved], largest_fa: Sequence[int]) -> tuple[Solved, NDArray[np.uint8]]:
    """From each scale's stored values, the winner's and its index. The first's are overwritten."""
    each = iter(each)
    best = next(each)
    winners = np.zeros(best.field.shape[1:], np.uint8)
    for index in range(1, len(largest_fa)):
        rival = next(each)
        scale_space.challenge(best.field, winners, rival.field, largest_fa, index)
        if len(best.shape):
            np.copyto(best.shape, rival.shape, where=winners == index)
        del rival  # so that the next takes its memory
    return best, winners
