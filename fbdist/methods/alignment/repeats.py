"""Finding a scan in another of the same sample, by the texture that they share."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from fbdist.geometry.transform import applied
from fbdist.methods.alignment.matching import Level, ScoredMatrix, lattice_over, values_at
from fbdist.methods.alignment.picture import Doubles, WorkingImage
from fbdist.methods.alignment.specimen import Specimen
from fbdist.methods.alignment.starts import spread_rotations, swaps_and_flips

#: The scan's size in voxels during the search, in a volume and in a section.
_ACROSS, _FLAT_ACROSS = 16, 48
#: The most rotations in the full search, and the most voxels over all of them.
_ROTATIONS, _SEARCHED_VOXELS = 4000, 4e8
#: A fit that scores this many times the next needs no fuller search.
_CLEAR = 2.0


def size_of(image: WorkingImage) -> float:
    """The side of a cube, or for a section of a square, as large as the image."""
    extents = [n * side for n, side in zip(image.values.shape, image.spacing, strict=True) if n > 1]
    return float(np.prod(extents) ** (1 / len(extents)))


def _texture(image: WorkingImage, side: float) -> WorkingImage:
    """At voxels of this side, without its shading and with the same contrast everywhere."""
    ends = np.array([image.origin, image.origin + image.spacing * (np.array(image.values.shape) - 1)])
    lattice = lattice_over(ends, side)
    values = values_at(image.blurred(1.5 * side), lattice.points())
    values -= ndimage.gaussian_filter(values, 2.5, mode="nearest")
    power = ndimage.gaussian_filter(values**2, 3, mode="nearest")
    return replace(lattice, values=(values / np.sqrt(power + 0.1 * power.mean() + 1e-12)).astype(np.float32))


class _Correlator:
    """Finds the best shift for a rotation among all shifts at once, in either sign of contrast."""

    def __init__(self, scan: WorkingImage, reference: WorkingImage, side: float) -> None:
        self.scan, self.reference = _texture(scan, side), _texture(reference, side)
        points = self.scan.points().reshape(-1, 3)
        self.centre, radius = points.mean(0), np.linalg.norm(np.ptp(points, axis=0)) / 2
        reach = np.where(np.array(self.reference.values.shape) > 1, int(radius / side), 0)
        self.offsets = side * (np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach)
        self.shape = [
            fft.next_fast_len(max(n + r, 2 * r + 1), True)
            for n, r in zip(self.reference.values.shape, reach.tolist(), strict=True)
        ]
        self.reach, self.spectrum = reach, fft.rfftn(self.reference.values, self.shape)

    def best(self, turn: Doubles) -> ScoredMatrix:
        points = self.offsets @ turn + self.centre
        turned = (values_at(self.scan, points) * self.scan.holds(points)).astype(np.float32)
        sums = np.abs(fft.irfftn(self.spectrum * fft.rfftn(turned, self.shape).conj(), self.shape))
        sums = np.roll(sums, self.reach, (0, 1, 2))[tuple(map(slice, self.reference.values.shape))]
        place, matrix = np.unravel_index(sums.argmax(), sums.shape), np.eye(4)
        matrix[:3] = np.c_[turn, applied(self.reference.affine, np.array(place, float)) - turn @ self.centre]
        return ScoredMatrix(float(sums.max() / np.linalg.norm(turned)), matrix)


def _rotations(stated: Doubles, flat: bool, voxels: int) -> Iterator[Doubles]:
    """First the likely: as the files state, turned about z as on a rotation stage, or square to that."""
    about_z = Rotation.from_rotvec(np.outer(np.arange(0, 360, 4 if flat else 8), [0, 0, 1]), True).as_matrix()
    swaps = [swap for swap in swaps_and_flips(3) if np.linalg.det(swap) > 0 and not flat]
    yield np.array([*about_z, *swaps]) @ stated
    if not flat:
        yield spread_rotations(3, int(np.clip(_SEARCHED_VOXELS / voxels, 100, _ROTATIONS))) @ stated


def found_in(scan: Specimen, reference: Specimen, stated: Doubles) -> tuple[Doubles, float]:
    """A rough rigid matrix from the scan's points to the reference's, and the next best's share of its score.

    It has the handedness of the rotation `stated`.
    """
    size, flat = min(size_of(scan.image), size_of(reference.image)), scan.tissue.shape[2] == 1
    finest = max(min(each.image.spacing[: 3 - flat]) for each in (scan, reference))
    side = max(size / (_FLAT_ACROSS if flat else _ACROSS), finest)
    correlator, level = _Correlator(scan.image, reference.image, side), Level(scan, reference, side, 6000)
    probes, found = scan.points(40), list[tuple[float, Doubles]]()
    for turns in _rotations(stated, flat, int(np.prod(correlator.shape))):
        for start in sorted(map(correlator.best, turns), key=lambda match: -match.score)[:12]:
            matrix = level.overlapping(start.matrix).refined(start.matrix, True, 30).matrix
            shared = level.overlapping(matrix)
            score = shared.samples.correlation(applied(matrix, shared.points.T).T)
            found.append((score * np.sqrt(shared.points.size / level.points.size), matrix))
        (score, best), *others = sorted(found, key=lambda pair: -pair[0])
        elsewhere = (
            s for s, m in others if np.abs(applied(m, probes) - applied(best, probes)).max() > 2 * side
        )
        if (rival := next(elsewhere, 0.0) / max(score, 1e-9)) < 1 / _CLEAR:
            break
    return best, float(rival)


def refined(scan: Specimen, reference: Specimen, matrix: Doubles, rigid: bool) -> Doubles:
    size = min(size_of(scan.image), size_of(reference.image)) / (3 if scan.tissue.shape[2] == 1 else 1)
    for across, count in ((24, 15_000), (48, 50_000), (96, 150_000)):
        matrix = (
            Level(scan, reference, size / across, count).overlapping(matrix).refined(matrix, rigid, 25).matrix
        )
    return matrix
