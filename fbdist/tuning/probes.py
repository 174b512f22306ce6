"""A first look at a volume of any size: a few thin samples, and where among them the tissue is."""

import itertools
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.samples import box_around

_SIDE = 48


class Readable(Protocol):
    def read(self, box: Box) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Probe:
    box: Box
    voxels: NDArray[Any]

    @property
    def centre(self) -> Shape:
        return three((a + b) // 2 for a, b in zip(self.box.start, self.box.stop, strict=True))

    def share(self, low: float | None, high: float | None) -> float:
        """The fraction that holds data within the limits. Zero and NaN stand for no data."""
        return float(self._within(low, high).mean())

    def promise(self, low: float | None, high: float | None) -> float:
        """High where much is tissue that has texture. A single edge, such as a rim, counts little."""
        inside = self._within(low, high)[0]
        pairs = inside[2:] & inside[:-2]
        if not pairs.any():
            return 0.0
        plane = np.nan_to_num(self.voxels[0].astype(np.float64), posinf=0, neginf=0)
        return float(pairs.mean() ** 2 * np.quantile(np.abs(plane[2:] - plane[:-2])[pairs], 0.75))

    @property
    def excess(self) -> float:
        """How far its few most extreme voxels stand out from the rest. High on a lone fibre."""
        values = self.voxels[np.isfinite(self.voxels)].astype(np.float64)
        if not values.size:
            return 0.0
        distances = np.abs(values - np.median(values))
        return float(np.quantile(distances, 0.997) - 4 * np.quantile(distances, 0.9))

    def _within(self, low: float | None, high: float | None) -> NDArray[np.bool_]:
        voxels = self.voxels.astype(np.float64)
        return (
            (voxels != 0)
            & (voxels > (-np.inf if low is None else low))
            & (voxels < (np.inf if high is None else high))
        )


def _places(length: int, count: int, side: int) -> list[int]:
    count = min(count, -(-length // side))
    return [(2 * n + 1) * length // (2 * count) for n in range(count)]


def probes_across(shape: Shape) -> int:
    """Along y and along x."""
    return 9 if shape[0] == 1 else 5


def probe(volume: Readable, shape: Shape, chunked: bool) -> list[Probe]:
    """Small squares from a few slices. A file that is stored by rows is read in bands of whole rows."""
    across, probes = probes_across(shape), []
    for z, y in itertools.product(
        _places(shape[0], 5 if chunked else 3, 1), _places(shape[1], across, _SIDE)
    ):
        boxes = [box_around((z, y, x), (1, _SIDE, _SIDE), shape) for x in _places(shape[2], across, _SIDE)]
        if chunked:
            probes += [Probe(box, volume.read(box)) for box in boxes]
        else:
            band = Box(boxes[0].start, boxes[-1].stop)
            rows = volume.read(band)
            probes += [Probe(box, rows[box.relative_to(band).slices].copy()) for box in boxes]
    return probes


def by_promise(probes: list[Probe], low: float | None, high: float | None) -> list[Probe]:
    return sorted(probes, key=lambda probe: -probe.promise(low, high))


def apart(probes: list[Probe], size: Shape, count: int) -> list[Probe]:
    """The first few that lie at least half of `size` from each other."""
    chosen: list[Probe] = []
    for candidate in probes:
        distances = (np.abs(np.subtract(candidate.centre, other.centre)) for other in chosen)
        if len(chosen) < count and all((2 * distance >= size).any() for distance in distances):
            chosen.append(candidate)
    return chosen
