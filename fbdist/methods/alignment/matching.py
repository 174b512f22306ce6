"""Matching a scan, or any part of a sample, to a reference: linearly, and then by a cubic B-spline.

The scan is sampled and the reference looked up, so a matrix leads from the scan's points to the reference's.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform, Warp, applied
from fbdist.methods.alignment import similarity
from fbdist.methods.alignment.picture import Doubles, WorkingImage
from fbdist.methods.alignment.specimen import Flags, Specimen

#: The side of a block of local correlation, in samples.
_BLOCK = 6
#: The weight of the silhouettes' squared difference. They fix the surface, whatever the contrast.
_SILHOUETTE = 3.0
#: What it costs to stretch unevenly, and to bend and stretch a spline, against the similarity.
_STRAIN, _BENDING, _STRETCHING = 0.5, 0.004, 0.03
#: The spline's levels: how many samples and how many knots span the sample's size, and the iterations.
_SPLINE_LEVELS = ((24, 3, 40), (40, 6, 50), (64, 10, 40))


def repeatable() -> Any:
    """A context in which BLAS has one thread, as its sums depend on how many it has."""
    return threadpool_limits(1)


def values_at(image: WorkingImage, points: Doubles) -> Doubles:
    """At points (..., 3). Beyond the image they are the nearest voxel's."""
    positions = np.ascontiguousarray(((points - image.origin) / image.spacing).reshape(-1, 3).T)
    out = np.empty(positions.shape[1])
    similarity.interpolate(np.ascontiguousarray(image.values, np.float32), positions, out, positions.copy())
    return out.reshape(points.shape[:-1])


def lattice_over(points: Doubles, side: float, margin: float = 0) -> WorkingImage:
    """An empty image over the points' bounding box. It is flat where they are."""
    spans = np.ptp(points, axis=0)
    shape = np.where(spans > 1e-6 * side, (spans + 2 * margin) // side + 1, 1).astype(int)
    middle = points.min(0) + spans / 2
    return WorkingImage(np.zeros(shape, np.float32), np.full(3, side), middle - side * (shape - 1) / 2)


class SampledImages:
    """The scan at chosen points of a lattice. Each side is an image and, if both have one, a silhouette."""

    def __init__(
        self, chosen: Flags, points: Doubles, scan: list[WorkingImage], reference: list[WorkingImage]
    ) -> None:
        """`points` (n, 3) are where the chosen lie in the scan."""
        self._pairs = [
            (values_at(ours, points).clip(0, 1), np.ascontiguousarray(theirs.values.clip(0, 1), np.float32))
            for ours, theirs in zip(scan, reference, strict=False)
        ]
        self._reference, self._count, self._likenesses = reference[0], len(points), 1
        index, counts = np.array(np.nonzero(chosen)), np.array(chosen.shape) // _BLOCK + 2
        cuts = (np.ravel_multi_index(tuple((index + shift) // _BLOCK), counts) for shift in (0, _BLOCK // 2))
        self._blocks = np.array([cut + n * counts.prod() for n, cut in enumerate(cuts)])

    def add_likeness(self, image: WorkingImage) -> None:
        """A further image on the reference's lattice, to compare the scan with."""
        self._pairs.insert(1, (self._pairs[0][0], np.ascontiguousarray(image.values.clip(0, 1), np.float32)))
        self._likenesses += 1

    def _sampled(self, points: Doubles) -> Iterator[tuple[Doubles, Doubles, Doubles]]:
        """Our values, and theirs at points (3, n) with their slopes."""
        origin, spacing = self._reference.origin[:, None], self._reference.spacing[:, None]
        positions = np.ascontiguousarray((points - origin) / spacing)
        for ours, image in self._pairs:
            theirs, slopes = np.empty(self._count), np.empty(points.shape)
            similarity.interpolate(image, positions, theirs, slopes)
            yield ours, theirs, slopes

    def compared(self, points: Doubles) -> tuple[float, Doubles]:
        """The similarity to the reference at points (3, n), and its gradient."""
        score, pull = 0.0, np.zeros(points.shape)
        for n, (ours, theirs, slopes) in enumerate(self._sampled(points)):
            if n < self._likenesses:
                gain = np.zeros(self._count)
                part = similarity.information(ours, theirs, 16 if self._count < 20_000 else 32, gain)
                part += similarity.correlation(ours, theirs, self._blocks, gain)
                weight = 1 / self._likenesses
            else:
                part, gain = 0.1 - float(np.mean((ours - theirs) ** 2)), (ours - theirs) * (2 / self._count)
                weight = _SILHOUETTE
            slopes *= weight * gain
            score, pull = score + weight * part, np.add(pull, slopes, out=pull)
        return score, pull / self._reference.spacing[:, None]

    def correlation(self, points: Doubles) -> float:
        ours, theirs, _ = next(self._sampled(points))
        return similarity.correlation(ours, theirs, self._blocks, np.zeros(self._count))

    def ranked(self, points: Doubles, matrices: Doubles, most: int = 1000) -> Doubles:
        some = np.random.default_rng(0).permutation(self._count)[:most]
        points, matrices = (
            np.ascontiguousarray(points[:, some]),
            np.linalg.inv(self._reference.affine) @ matrices,
        )
        scores = [
            similarity.rough_information(image, points, ours[some], matrices) for ours, image in self._pairs
        ]
        return np.asarray(np.sum(scores, 0))


def _minimised(cost: Callable[[Doubles], tuple[float, Doubles]], start: Doubles, iterations: int) -> Any:
    options = {"maxfun": iterations, "maxls": 6, "ftol": 1e-6, "gtol": 0}
    return minimize(cost, start, method="L-BFGS-B", jac=True, options=options)


class ScoredMatrix(NamedTuple):
    score: float
    matrix: Doubles


class Level:
    """Both images at one resolution, with about `count` samples of the scan."""

    def __init__(self, scan: Specimen, reference: Specimen, resolution: float, count: int) -> None:
        spacing, is_long = scan.image.spacing, np.array(scan.tissue.shape) > 1
        side = (scan.tissue.sum() * spacing[is_long].prod() / count) ** (1 / is_long.sum())
        side = max(side, spacing[is_long].min())
        self.resolution = max(resolution, spacing[is_long].min(), reference.image.spacing[is_long].min())
        points = lattice_over(scan.points(20_000), side, self.resolution + side).points()
        chosen = scan.flags_at(scan.near(self.resolution), points)
        self._lattice, self._images = points, [each.blurred(self.resolution) for each in (scan, reference)]
        self._choose(chosen)

    def _choose(self, chosen: Flags) -> None:
        self._chosen, points = chosen, self._lattice[chosen]
        self.samples = SampledImages(chosen, points, *self._images)
        self.points, self.centre = np.ascontiguousarray(points.T), points.mean(0)
        self.radius = float(np.sqrt(self.points.var(1).sum()))

    def overlapping(self, matrix: Doubles) -> "Level":
        """With only the samples that a matrix lays within the reference, if there are some."""
        part, inside = (
            copy.copy(self),
            self._chosen & self._images[1][0].holds(applied(matrix, self._lattice)),
        )
        part._choose(inside if inside.sum() > 8 else self._chosen)
        return part

    def refined(self, matrix: Doubles, rigid: bool, iterations: int) -> ScoredMatrix:
        """Parameters are about the sample's centre, in units that each move it by about the resolution."""
        centred, linear = self.points - self.centre[:, None], matrix[:3, :3]
        middle, unit = applied(matrix, self.centre), self.resolution / self.radius

        def parts(steps: Doubles) -> tuple[Doubles, Doubles]:
            turn = Rotation.from_rotvec(unit * steps[3:]).as_matrix() if rigid else np.eye(3)
            change = turn if rigid else turn + unit * steps[3:].reshape(3, 3)
            return change @ linear, middle + self.resolution * steps[:3]

        def cost(steps: Doubles) -> tuple[float, Doubles]:
            now, shift = parts(steps)
            score, pull = self.samples.compared(now @ centred + shift[:, None])
            left, stretches, right = np.linalg.svd(now)
            uneven = np.log(stretches) - np.log(stretches).mean()
            by_matrix = 2 * _STRAIN * (left * uneven / stretches) @ right - pull @ centred.T
            if rigid:
                torque = by_matrix @ now.T
                slope = (torque - torque.T)[[2, 0, 1], [1, 2, 0]]
            else:
                slope = (by_matrix @ linear.T).ravel()
            value = _STRAIN * (uneven**2).sum() - score
            return value, np.r_[-self.resolution * pull.sum(1), unit * slope]

        found = _minimised(cost, np.zeros(6 if rigid else 12), iterations)
        (now, shift), whole = parts(found.x), np.eye(4)
        whole[:3] = np.c_[now, shift - now @ self.centre]
        return ScoredMatrix(-float(found.fun), whole)


def _along_axes(matrices: list[Doubles], field: Doubles) -> Doubles:
    """A field (3, x, y, z) with each spatial axis multiplied by its matrix."""
    for matrix in matrices:
        field = np.tensordot(field, matrix.astype(field.dtype), (1, 1))
    return field


class _Spline:
    """A displacement over a box, from knots about `spacing` apart."""

    def __init__(self, low: Doubles, high: Doubles, spacing: float) -> None:
        self.low, self.spacing = low, spacing
        self.counts = np.maximum(1, np.ceil((high - low) / spacing)).astype(int)
        self.knots = np.zeros((3, *self.counts + 3))

    def bases(self, lattice: WorkingImage) -> list[Doubles]:
        axes = zip(lattice.origin - self.low, lattice.spacing, lattice.values.shape, self.counts, strict=True)
        return [
            BSpline.design_matrix(
                ((first + side * np.arange(n)) / self.spacing).clip(0, count), np.arange(-3.0, count + 4), 3
            ).toarray()
            for first, side, n, count in axes
        ]

    def on(self, lattice: WorkingImage) -> Doubles:
        return _along_axes(self.bases(lattice), self.knots)

    def take(self, other: "_Spline") -> None:
        """Come as near as it can to another spline."""
        steps = WorkingImage(np.zeros(2 * self.counts + 2), np.full(3, self.spacing / 2), self.low)
        self.knots = _along_axes([np.linalg.pinv(b, 1e-4) for b in self.bases(steps)], other.on(steps))

    def roughness(self, knots: Doubles, size: float, volume: float) -> tuple[float, Doubles]:
        """The energy of bending and stretching over the sample's volume, and its gradient."""

        once = -ndimage.laplace(knots, mode="nearest", axes=(1, 2, 3)) / self.spacing**2
        twice = -ndimage.laplace(once, mode="nearest", axes=(1, 2, 3)) / self.spacing**2
        gradient = 2 * self.spacing**3 / volume * (_STRETCHING * once + _BENDING * size**2 * twice)
        return float((gradient * knots).sum() / 2), gradient


def deformed(scan: Specimen, reference: Specimen, matrix: Doubles, size: float) -> Transform:
    """`size` is the side of a cube as large as the whole sample, in the reference. It sets all scales."""
    back, scale = np.linalg.inv(matrix), abs(np.linalg.det(matrix)) ** (1 / 3)
    outline, spline = applied(matrix, scan.points(20_000)), None
    finest = max(scale * scan.image.spacing.min(), reference.image.spacing.min())
    low, high = outline.min(0) - size / 12, outline.max(0) + size / 12
    # Background that the matrix lays this deep in the reference stands for tissue that was lost.
    depth = 2 * np.ceil(size / 16 / reference.image.spacing).astype(int) + 1
    deep = ndimage.minimum_filter(reference.tissue, depth, mode="nearest")
    for samples_across, knots_across, iterations in _SPLINE_LEVELS:
        side = max(size / samples_across, finest)
        lattice = lattice_over(outline, side, 3 * side)
        spline, coarser = _Spline(low, high, max(size / knots_across, 4 * side)), spline
        if coarser:
            spline.take(coarser)
        points = lattice.points()
        in_scan, moved = applied(back, points), points + np.moveaxis(spline.on(lattice), 0, -1)
        chosen = scan.flags_at(scan.near(3 * side / scale), in_scan) & reference.image.holds(moved)
        if (lost := scan.flags_at(scan.empty, in_scan) & reference.flags_at(deep, points)).any():
            chosen &= ~(ndimage.maximum_filter(lost, 7) & ~scan.flags_at(scan.tissue, in_scan))
        if chosen.sum() < 100:
            continue
        ours, theirs = scan.blurred(side / scale), reference.blurred(side)
        samples = SampledImages(chosen, in_scan[chosen], ours, theirs)
        if reference.divisions is not None:
            greys = values_at(scan.image, in_scan[chosen])
            samples.add_likeness(_painted(reference, moved[chosen], greys).blurred(side))
        _fit(spline, lattice, chosen, samples, size, iterations)
    assert spline
    lattice = lattice_over(outline, max(spline.spacing / 4, finest), size / 6)
    grid = Grid(
        three(lattice.values.shape[::-1]),
        three(lattice.spacing.tolist()),
        three(lattice.origin[::-1].tolist()),
    )
    warp = Warp.of(grid, spline.on(lattice).transpose(0, 3, 2, 1).astype(np.float32, order="C"))
    return Transform(back, warp.reversed())


def _painted(atlas: Specimen, points: Doubles, greys: Doubles) -> WorkingImage:
    """The atlas with each division in the median of the greys that fall in it."""
    assert atlas.divisions is not None
    met, numbers = atlas.flags_at(atlas.divisions, points), np.arange(atlas.divisions.max() + 1)
    medians = np.where(np.isin(numbers, met), ndimage.median(greys, met, numbers), np.median(greys))
    return replace(atlas.image, values=medians.astype(np.float32)[atlas.divisions])


def _fit(
    spline: _Spline,
    lattice: WorkingImage,
    chosen: Flags,
    samples: SampledImages,
    size: float,
    iterations: int,
) -> None:
    bases, places, side = spline.bases(lattice), np.flatnonzero(chosen), float(lattice.spacing[0])
    points = np.ascontiguousarray(lattice.points()[chosen].T)
    forces: NDArray[np.float32] = np.zeros((3, chosen.size), np.float32)
    # In a section, the knots' four layers stand for one layer of samples.
    volume = len(places) * side**3 * (4 * spline.spacing / side if min(chosen.shape) == 1 else 1)
    unit = 4 * side

    def cost(steps: Doubles) -> tuple[float, Doubles]:
        knots = unit * steps.reshape(spline.knots.shape)
        field = _along_axes(bases, knots.astype(np.float32)).reshape(3, -1)
        score, pull = samples.compared(points + field.take(places, 1))
        for force, part in zip(forces, pull, strict=True):
            force[places] = part
        energy, gradient = spline.roughness(knots, size, volume)
        gradient -= _along_axes([basis.T for basis in bases], forces.reshape(3, *chosen.shape))
        return energy - score, unit * gradient.ravel()

    spline.knots = unit * _minimised(cost, spline.knots.ravel() / unit, iterations).x.reshape(
        spline.knots.shape
    )


class FitQuality(NamedTuple):
    #: Of the two outlines, where the scan is known and the atlas reaches.
    dice: float
    #: The local correlation well inside the outline, over what it is with the two images out of step.
    detail: float
    #: The share of the tissue in which the transform folds.
    folded: float


def judged(scan: Specimen, reference: Specimen, transform: Transform, size: float, held: Flags) -> FitQuality:
    """`held` is where the scan is taken to hold the sample."""
    scale = abs(np.linalg.det(transform.matrix)) ** (1 / 3)
    side = max(scale * size / 48, scan.image.spacing.min(), scale * reference.image.spacing.min())
    points = lattice_over(scan.points(20_000), side, 8 * side).points()
    moved = transform.to_reference(points)
    seen = scan.flags_at(scan.known & held, points) & reference.image.holds(moved)
    ours = scan.flags_at(scan.tissue, points) & scan.flags_at(scan.known, points)
    theirs = reference.flags_at(reference.tissue, moved)
    dice = 2 * (ours & theirs & seen).sum() / max(1, ours.sum() + (theirs & seen).sum())
    inner = ndimage.minimum_filter((ours & theirs) | ~seen, 5) & seen
    if inner.sum() < 100:
        return FitQuality(float(dice), 0.0, 0.0)
    images, detail = [reference.image], 0.0
    if reference.divisions is not None:
        images.append(_painted(reference, moved[seen], values_at(scan.image, points[seen])))
    steps = [
        sign * 4 * side / scale * axis for axis in np.eye(3)[np.array(seen.shape) > 1] for sign in (1, -1)
    ]
    for image in images:
        samples = SampledImages(
            inner, points[inner], [scan.image.blurred(side)], [image.blurred(side / scale)]
        )
        fitted, *chance = (samples.correlation((moved[inner] + step).T) for step in (0, *steps))
        detail = max(detail, fitted / max(float(np.mean(chance)), 1e-3))
    volumes = np.linalg.det(transform.jacobians(moved[inner][::7])) * np.linalg.det(transform.matrix)
    return FitQuality(float(dice), detail, float((volumes <= 0).mean()))
