"""What of an image can be matched: a sample, with the background around it but not that beyond a cut."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import applied
from fbdist.methods.alignment.picture import Doubles, WorkingImage
from fbdist.methods.harmonics import hemisphere
from fbdist.methods.thresholds import otsu_threshold

Flags = NDArray[np.bool_]
#: A face is a cut if its area is this share of the largest parallel section. A brain's base has a quarter.
_CUT_AREA = 0.58


def scaled(values: NDArray[Any], grid: Grid) -> WorkingImage:
    """A volume (z, y, x), running from 0 to 1."""
    values = values.T.astype(np.float32, order="C")
    low, high = np.percentile(values, [0.2, 99.8]).tolist()
    low, high = (low, high) if high > low else (float(values.min()), float(values.max()))
    values = ((values - low) / (high - low or 1)).clip(0, 1)
    return WorkingImage(values, np.array(grid.voxel_um[::-1]), np.array(grid.origin_um[::-1]))


@dataclass(frozen=True)
class Specimen:
    image: WorkingImage
    tissue: Flags
    #: Where the image tells of the anatomy: not beyond a face at which the sample was cut.
    known: Flags
    #: Where there is surely no tissue, however dark some tissue may be.
    empty: Flags
    #: Of an atlas: the number of the division at each voxel, and 0 outside.
    divisions: NDArray[np.intp] | None = None

    @classmethod
    def filling(cls, image: WorkingImage) -> "Specimen":
        everywhere = np.ones(image.values.shape, bool)
        return cls(image, everywhere, everywhere, ~everywhere)

    @classmethod
    def of(cls, values: NDArray[Any], grid: Grid) -> "Specimen":
        """A brain or a part of one, on a background that is darker or brighter."""
        image = scaled(_unpadded(values), grid)
        smooth = ndimage.gaussian_filter(image.values, 0.7)
        edges = _edges(smooth)
        background = np.median(edges)
        if smooth.mean() < background:
            image, smooth, background = replace(image, values=1 - image.values), 1 - smooth, 1 - background
        apart = np.abs(smooth - background)
        level = otsu_threshold(np.sqrt(apart)) ** 2
        noise = 1.5 * np.median(np.abs(edges - np.median(edges)))
        if 2 * noise > level:  # The tissue fills the image.
            return cls.filling(image)
        rough = apart > level
        skin = rough & ~ndimage.binary_erosion(rough, iterations=3)
        tissue = _solid(apart > min(level, np.median(apart[skin]) / 2) if skin.any() else rough)
        # An edge lies at half the brightness just within it, so that a bright rim does not swell the sample.
        halo = (apart < ndimage.maximum_filter(apart, 3) / 2) & ~ndimage.binary_erosion(tissue, iterations=2)
        tissue &= ~halo
        empty = ~(tissue | _solid(apart > max(4 * noise, level / 4)))
        found = cls(image, tissue, ~_beyond_cuts(image, tissue), empty)
        return found if (tissue & found.known).any() else cls.filling(image)

    @property
    def volume(self) -> float:
        return float(self.tissue.sum() * self.image.spacing.prod())

    def blurred(self, resolution: float) -> list[WorkingImage]:
        """The image and, unless it fills that, the tissue's silhouette; from what is known alone."""

        def blur(values: NDArray[Any]) -> Doubles:
            return replace(self.image, values=values.astype(np.float32)).blurred(resolution).values

        weights = 1 if self.known.all() else np.maximum(blur(self.known), 1e-6)
        layers = [self.image.values] if self.tissue.all() else [self.image.values, self.tissue]
        return [replace(self.image, values=blur(layer * self.known) / weights) for layer in layers]

    def padded(self, voxels: int) -> "Specimen":
        """With background all around."""
        origin = self.image.origin - voxels * self.image.spacing
        image = replace(self.image, values=np.pad(self.image.values, voxels), origin=origin)
        return replace(Specimen.filling(image), tissue=np.pad(self.tissue, voxels))

    def near(self, margin: float) -> Flags:
        """What is known within a margin of the tissue."""
        sides = 2 * np.ceil(margin / self.image.spacing).astype(int) + 1
        return np.asarray(ndimage.maximum_filter(self.tissue, sides) & self.known)

    def points(self, most: int) -> Doubles:
        """Evenly many points (n, 3) of the tissue."""
        index = np.argwhere(self.tissue)
        chosen = np.linspace(0, len(index) - 1, min(most, len(index))).astype(int)
        return np.asarray(index[chosen] * self.image.spacing + self.image.origin)

    def flags_at(self, flags: NDArray[Any], points: Doubles) -> NDArray[Any]:
        """Of the nearest voxels, and zero beyond the image."""
        index = np.rint(applied(np.linalg.inv(self.image.affine), points)).astype(np.intp)
        inside = index.clip(0, np.array(flags.shape) - 1)
        return np.where((index == inside).all(-1), flags[tuple(np.moveaxis(inside, -1, 0))], False)


def _edges(values: Doubles) -> Doubles:
    """The values along the box's twelve edges. Its faces may be cuts through tissue."""
    faces = [np.moveaxis(values, axis, 0) for axis in range(3)]
    return np.concatenate([face[:, [0, 0, -1, -1], [0, -1, 0, -1]].ravel() for face in faces])


def _unpadded(values: NDArray[Any]) -> NDArray[Any]:
    """With the corners that tomography leaves blank in every slice given the value of what lies next."""
    blank = values == values[0, 0, 0]
    always = blank.all(0)
    if not 0.05 < always.mean() < 0.6 or blank.mean() > 1.05 * always.mean():
        return values
    outer = ndimage.binary_dilation(always, iterations=2)
    ring = ndimage.binary_dilation(outer, iterations=2) & ~outer
    is_round = always[[0, 0, -1, -1], [0, -1, 0, -1]].all() and ring.any()
    return np.where(outer, np.median(values[:, ring]), values) if is_round else values


def _solid(found: Flags) -> Flags:
    """Without specks and stray pieces, and with its cavities, even those that a cut has opened."""
    opened = ndimage.minimum_filter(found, 3)
    pieces, count = ndimage.label(ndimage.maximum_filter(opened, 3) if opened.any() else found)
    if not count:
        return found
    sizes = np.bincount(pieces.ravel())[1:]
    found = np.r_[False, sizes >= sizes.max() / 10][pieces]
    filled = found.copy()
    for axis in range(3):
        within_slices = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(within_slices, axis, 0)[[0, 2]] = False
        gaps = ndimage.label(~found, within_slices)[0]
        is_open = np.zeros(gaps.max() + 1, bool)
        for other in {0, 1, 2} - {axis}:
            is_open[gaps.take([0, -1], other)] = True
        filled |= ~is_open[gaps]
    return filled


def _beyond_cuts(image: WorkingImage, tissue: Flags) -> Flags:
    beyond, index = np.zeros(tissue.shape, bool), np.argwhere(tissue)
    if len(index) < 100:
        return beyond
    chosen = np.random.default_rng(0).permutation(len(index))[:6000]
    points, normals = index[chosen] * image.spacing, np.r_[np.eye(3), hemisphere(1000)]
    heights = np.sort((normals @ points.T).astype(np.float32))
    layer = max(0.05 * np.ptp(heights, axis=1).max(), 2 * image.spacing.max())
    normals, heights = np.r_[normals, -normals], np.r_[heights, -heights[:, ::-1]]
    tops = heights[:, -10]
    layers = ((tops[:, None] - heights) / layer).clip(0).astype(np.intp)
    counts = np.array([np.bincount(row, minlength=32)[:32] for row in layers])
    shares = counts[:, 0] / counts.max(1)
    places = [np.arange(n) * side for n, side in zip(tissue.shape, image.spacing, strict=True)]
    # Of a thin slab, all directions near the normal have the largest share; the thinnest is the normal.
    ranks = shares - 0.1 * np.ptp(heights, axis=1) / layer / 20
    while shares[best := int(ranks.argmax())] > _CUT_AREA:
        height = sum(n * place for n, place in zip(normals[best], np.ix_(*places), strict=True))
        beyond |= height > tops[best] - 1.5 * np.abs(normals[best] * image.spacing).max()
        ranks[normals @ normals[best] > 0.5] = shares[normals @ normals[best] > 0.5] = -np.inf
    return beyond
