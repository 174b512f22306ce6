"""Streamline weights that make track density match fibre density, after SIFT2 (Smith et al. 2015).

A fixel is one population of fibres in one cell. Fixel `3 × cell + n` belongs to the cell's n-th peak.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.geometry.bundle import Bundle
from fbdist.methods import harmonics
from fbdist.methods.bundles.voxels import Offsets, Onto, Points
from fbdist.methods.peaks import MOST_PEAKS, find_peaks

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
#: A fixel that streamlines fill to less than this share is left out, or a few would get huge weights.
_LEAST_FILLED = 0.1
_MESH_AXES, _CELLS_AT_ONCE = 300, 4096


def fixels_of(fod: NDArray[Any], flat: bool) -> Floats:
    """(peak, x y z and fibre density, ...). Each peak takes the part of the FOD that is nearest to it."""
    cells, mesh = fod.reshape(len(fod), -1), harmonics.hemisphere(_MESH_AXES)
    basis = harmonics.basis(mesh, harmonics.lmax_of(len(fod)))
    out, filled = np.zeros((MOST_PEAKS, 4, cells.shape[1]), np.float32), np.flatnonzero(cells[0] > 0)
    for start in range(0, len(filled), _CELLS_AT_ONCE):
        some = filled[start : start + _CELLS_AT_ONCE]
        out[:, :3, some] = find_peaks(cells[:, some], flat).directions
    _share_out(cells, basis, mesh, out)
    return out.reshape(MOST_PEAKS, 4, *fod.shape[1:])


@kernel
def _share_out(cells: Floats, basis: Doubles, mesh: Doubles, out: Floats) -> None:
    for cell in np.flatnonzero(out[0, 0] ** 2 + out[0, 1] ** 2 + out[0, 2] ** 2):
        lobes, peaks = np.zeros(MOST_PEAKS), out[:, :3, cell]
        for n in range(len(mesh)):
            amplitude = 0.0
            for c in range(len(cells)):
                amplitude += basis[n, c] * cells[c, cell]
            lobes[_nearest(peaks, mesh[n, 0], mesh[n, 1], mesh[n, 2])] += max(amplitude, 0.0)
        out[:, 3, cell] = lobes / lobes.sum() * cells[0, cell] * math.sqrt(4 * math.pi)


@kernel
def _nearest(peaks: Floats, x: float, y: float, z: float) -> int:
    best, most = 0, 0.0
    for n in range(MOST_PEAKS):
        cosine = abs(peaks[n, 0] * x + peaks[n, 1] * y + peaks[n, 2] * z)
        if cosine > most:
            best, most = n, cosine
    return best


class Crossings(NamedTuple):
    """Which fixels some streamlines run through, in turn, and for how far."""

    counts: NDArray[np.int64]
    fixels: NDArray[np.int32]
    lengths_um: Floats


def crossings_of(bundle: Bundle, to: Onto, quantum_um: float, fixels: Floats) -> Crossings:
    """Steps must be short beside a cell. `fixels` is (peak, 4, cell) for the whole grid."""
    counts, numbers, lengths = _crossings(bundle.points, bundle.offsets, to, fixels)
    return Crossings(counts, numbers, (lengths * quantum_um).astype(np.float32))


@kernel
def _crossings(points: Points, offsets: Offsets, to: Onto, fixels: Floats) -> Any:
    counts, used = np.zeros(len(offsets) - 1, np.int64), 0
    numbers, lengths, move = np.empty(len(points), np.int32), np.zeros(len(points)), np.empty(3)
    for s in range(len(counts)):
        for n in range(offsets[s], offsets[s + 1] - 1):
            cell = 0
            for c in (2, 1, 0):
                move[c] = np.float64(points[n + 1, c]) - points[n, c]
                place = (points[n, c] + move[c] / 2) * to.scale[c] + to.shift[c]
                cell = cell * to.size[c] + int(min(max(place, 0.0), to.size[c] - 1.0))
            fixel = MOST_PEAKS * cell + _nearest(fixels[:, :3, cell], move[0], move[1], move[2])
            if not counts[s] or numbers[used - 1] != fixel:
                numbers[used], counts[s], used = fixel, counts[s] + 1, used + 1
            lengths[used - 1] += math.sqrt(move[0] ** 2 + move[1] ** 2 + move[2] ** 2)
    return counts, numbers[:used].copy(), lengths[:used]


class Fit(NamedTuple):
    weights: Floats
    #: Of each fixel, in the unit of fibre density.
    track_density: Doubles
    #: The fibre density that a weight of one gives a fixel for each micrometre in it.
    scale: float
    #: The root mean square of track less fibre density, over that of fibre density.
    misfit_before: float
    misfit_after: float
    #: The share of all fibre that too few streamlines pass through.
    unreached: float


def fit_weights(
    parts: Callable[[], Iterable[Crossings]], count: int, fibre: Floats, smoothness: float, iterations: int
) -> Fit:
    """`parts` reads the crossings of all `count` streamlines anew, for each iteration."""
    logs, aim = np.zeros(count, np.float32), fibre.astype(np.float64)

    def sweep(before: Doubles, scale: float, pull: float) -> Doubles:
        after, first = np.zeros((len(aim), 3)), 0
        for part in parts():
            _improve(*part, logs[first : first + len(part.counts)], before, aim, scale, pull, after)
            first += len(part.counts)
        return after

    sums = sweep(np.zeros((0, 3)), 0.0, 0.0)
    total, reached = aim.sum(), sums[:, 0] > 0
    if not aim[reached].any():
        return Fit(np.ones(count, np.float32), np.zeros_like(aim), 0.0, 1.0, 1.0, 1.0)
    scale = aim[reached].sum() / sums[:, 0].sum()
    aim[scale * sums[:, 0] < _LEAST_FILLED * aim] = 0
    pull = smoothness * (aim**2).sum() / count

    def misfit() -> float:
        return math.sqrt(((scale * sums[:, 0] - aim)[aim > 0] ** 2).sum() / (aim**2).sum())

    before = misfit()
    for _ in range(iterations):
        sums = sweep(sums, scale, pull)
    return Fit(np.exp(logs), scale * sums[:, 0], float(scale), before, misfit(), float(1 - aim.sum() / total))


@kernel
def _improve(
    counts: Offsets,
    fixels: NDArray[np.int32],
    lengths: Floats,
    logs: Floats,
    before: Doubles,
    aim: Doubles,
    scale: float,
    pull: float,
    after: Doubles,
) -> None:
    """A Newton step on each weight's logarithm, as if all streamlines of a fixel took the same.

    `before` and `after` hold each fixel's sums of length × weight, length × logarithm, and length. `pull`
    draws a weight toward those of its neighbours, so that no lone streamline makes up for a whole fixel.
    """
    stop = 0
    for s in range(len(counts)):
        start, stop = stop, stop + counts[s]
        weight, whole, slope, curve = math.exp(logs[s]), lengths[start:stop].sum(), 0.0, 0.0
        for n in range(start, stop if len(before) else start):
            f = fixels[n]
            if aim[f] > 0:
                own, density, usual = (
                    scale * lengths[n] * weight,
                    scale * before[f, 0],
                    before[f, 1] / before[f, 2],
                )
                share, excess = pull * lengths[n] / whole, max(weight - math.exp(usual), 0.0)
                slope += own * (density - aim[f]) + share * (excess * weight or logs[s] - usual)
                curve += own * max(density, aim[f]) + share * (weight * weight if excess else 1.0)
        if curve > 0:
            logs[s] -= min(max(slope / curve, -1.0), 1.0)
            weight = math.exp(logs[s])
        for n in range(start, stop):
            after[fixels[n], 0] += lengths[n] * weight
            after[fixels[n], 1] += lengths[n] * logs[s]
            after[fixels[n], 2] += lengths[n]
