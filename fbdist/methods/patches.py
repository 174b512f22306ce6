"""What the gradients in small patches of a scan say about it: is there texture, and is it that of fibres?

It serves `init`, which chooses by it, and the warnings after a run. It compiles nothing.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.geometry.box import Triple
from fbdist.methods.binning import cell_sums

Values = NDArray[np.float64]

#: The clarity of good fibres is above the first, and that of noise below the second.
CLEAR, NOISE = 0.85, 0.45
#: Voxels this wide show no axons, and only the thickest fascicles.
COARSE_UM = 10


class Patches(NamedTuple):
    """One value for each patch."""

    #: The mean square of the gradient.
    energy: Values
    #: The share of that in the mean gradient: near 1 on an edge or a slope, and near 0 in texture.
    one_sided: Values
    #: From 0 where the two smallest eigenvalues are equal, to 1 where nothing changes along the direction.
    clarity: Values
    #: From 0 where the two largest are equal, to 1 on a sheet or an edge.
    planarity: Values
    #: The degrees by which the direction turns if the mean gradient is taken away: far where shading sets it.
    turn: Values
    #: The cosine between the direction and z. Zero in a plane.
    steepness: Values
    #: Of a volume: the gradient's energy along z, over that along the axis where it is largest.
    depth: Values

    @classmethod
    def joined(cls, parts: Iterable["Patches"]) -> "Patches":
        return cls(*map(np.concatenate, zip(cls(*np.zeros((len(cls._fields), 0))), *parts, strict=True)))

    def typical(self, name: str, quantile: float = 0.5) -> float:
        """Zero if there are no patches."""
        return float(np.quantile(getattr(self, name), quantile)) if len(self.energy) else 0.0

    @property
    def are_edges(self) -> bool:
        """Whether they mostly hold outlines: in a volume sheets with no grain, and in a plane steps."""
        if self.typical("planarity") == self.typical("clarity"):
            return self.typical("one_sided") > 0.2
        return self.typical("planarity") > 0.7 and self.typical("clarity") < 0.68

    @property
    def are_faint(self) -> bool:
        """Whether even the better ones hold much that is not oriented, as in most real tissue."""
        return self.typical("clarity") < 0.75 and self.typical("clarity", 0.8) < 0.88

    @property
    def are_noise(self) -> bool:
        return len(self.energy) > 0 and self.typical("clarity", 0.8) < NOISE

    def textured(self) -> "Patches":
        """Without those that hold little but noise beside the others."""
        chosen = self.energy >= (0.15 * np.quantile(self.energy, 0.9) if len(self.energy) else 0)
        return Patches(*(values[chosen] for values in self))


def widened(ignored: NDArray[np.bool_], voxel: Triple, sigma: float) -> NDArray[np.bool_]:
    """With the gradients that it reaches."""
    return ndimage.maximum_filter(ignored, [2 * math.ceil((1 + sigma) / side) + 1 for side in voxel])


def patches_of(
    voxels: NDArray[Any],
    voxel: Triple,
    sigma: float | Triple,
    side: float,
    usable: NDArray[np.bool_] | None = None,
) -> Patches:
    """`sigma` and `side` are in the unit of `voxel`. A patch needs a tenth of `usable` gradients."""
    axes = [a for a in range(3) if voxels.shape[a] > 1]
    # Wide scales are taken on bins, which keeps the cost down.
    sigmas = np.broadcast_to(sigma, 3)
    bin = [max(1, min(int(s / 1.4 / d), n // 4)) for s, d, n in zip(sigmas, voxel, voxels.shape, strict=True)]
    whole = tuple(slice(n // b * b) for n, b in zip(voxels.shape, bin, strict=True))
    bins, sides = cell_sums(voxels[whole], bin) / math.prod(bin), np.multiply(voxel, bin)
    known = bins[np.isfinite(bins)]
    if len(axes) < 2 or not known.size or not (spread := float(np.ptp(known))):
        return Patches.joined([])
    scaled = ((bins - known.min()) / spread).astype(np.float32)
    smooth = ndimage.gaussian_filter(
        scaled, np.sqrt(np.maximum((sigmas / sides) ** 2 - 0.2, 0)), mode="nearest", truncate=3
    )
    gradients = [g / np.float32(sides[a]) for a, g in zip(axes, np.gradient(smooth, axis=axes), strict=True)]
    counts = np.isfinite(sum(gradients))
    if usable is not None:
        counts &= usable[whole][:: bin[0], :: bin[1], :: bin[2]]
    gradients = [np.where(counts, g, 0) for g in gradients]
    patch = [int(np.clip(round(side / d), min(3, n), n)) for d, n in zip(sides, bins.shape, strict=True)]

    def sums(values: NDArray[Any]) -> Values:
        kept = values[tuple(slice(n // p * p) for n, p in zip(values.shape, patch, strict=True))]
        return cell_sums(kept, patch).ravel().astype(np.float64)

    count = sums(counts)
    tensors = np.zeros((len(count), len(axes), len(axes)))
    for a, b in zip(*np.tril_indices(len(axes)), strict=True):
        tensors[:, a, b] = sums(gradients[a] * gradients[b])
    slopes = np.stack([sums(g) for g in gradients], 1) / np.sqrt(np.maximum(count, 1))[:, None]
    roots, vectors = np.linalg.eigh(tensors)
    levelled = np.linalg.eigh(tensors - slopes[:, :, None] * slopes[:, None])[1]
    cosines = np.abs((vectors[..., 0] * levelled[..., 0]).sum(1))
    kept = (count >= 0.1 * math.prod(patch)) & (roots[:, -1] > 0)
    count, roots = count[kept], np.maximum(roots, 1e-5 * roots[:, -1:])[kept]
    return Patches(
        roots.sum(1) / count * spread**2,
        (slopes[kept] ** 2).sum(1) / roots.sum(1),
        1 - roots[:, 0] / roots[:, 1],
        1 - roots[:, -2] / roots[:, -1],
        np.degrees(np.arccos(np.minimum(cosines[kept], 1))),
        np.abs(vectors[kept, 0, 0]) * (len(axes) == 3),
        tensors[kept, 0, 0] / roots[:, -1],
    )
