"""Limits on intensity. A percentile or Otsu's threshold comes from a histogram of the whole volume."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Item
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.methods.thresholds import otsu_bin, percentile_bin, tissue_threshold
from fbdist.stages.draft import Draft
from fbdist.stages.regions.sampling import sample
from fbdist.storage.note import Note
from fbdist.storage.tally import Tally
from fbdist.storage.volume import Volume

BINS = 2**16


class _VolumePass(BlockStage):
    def __init__(self, draft: Draft, name: str, volume: Volume) -> None:
        self.name, self.volume, self.note = name, volume, draft.folder.note(name)
        self.reads, self.writes = [volume], [self.note]
        self.tiling = draft.tiling(volume.grid.shape, self._task_bytes)
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        return Box.of(block).size * (3 * self.volume.dtype.itemsize + 8) + 32 * block[1] * block[2]

    def values(self, box: Box) -> NDArray[Any]:
        voxels = self.volume.read(box)
        return voxels[np.isfinite(voxels)] if voxels.dtype.kind == "f" else voxels.ravel()


class FindRange(_VolumePass):
    def process_block(self, box: Box) -> Tally:
        values = self.values(box)
        return {"min value": float(values.min()), "max value": float(values.max())} if values.size else {}

    def finish(self, tally: Tally) -> None:
        self.note.write([tally.get("min value", 0.0), tally.get("max value", 0.0)])


class CountIntensities(_VolumePass):
    """Integers that span at most `BINS` values get a bin each. Others share that many equal bins."""

    def __init__(self, draft: Draft, name: str, volume: Volume, extremes: Note | None) -> None:
        super().__init__(draft, name, volume)
        self.extremes = extremes
        self.reads = [volume, extremes] if extremes else [volume]

    def _bins(self) -> tuple[float, float, bool]:
        """The lowest value, the width of a bin, and whether each holds one value."""
        if self.extremes is None:
            return np.iinfo(self.volume.dtype).min, 1, True
        low, high = self.extremes.value
        is_exact = (self.volume.dtype.kind in "iu" and high - low < BINS) or high == low
        return low, 1 if is_exact else (high - low) / (BINS - 1), is_exact

    def process_block(self, box: Box) -> Tally:
        (low, width, _), values, counts = self._bins(), self.values(box), np.zeros(BINS, np.int64)
        for start in range(0, len(values), 2**19):
            bins = np.rint((values[start : start + 2**19].astype(np.float64) - low) / width).astype(np.intp)
            counts += np.bincount(bins, minlength=BINS)
        return {"counts": counts[:256] if self.volume.dtype.itemsize == 1 else counts}

    def _histogram(self, tally: Tally) -> dict[str, Any]:
        low, width, is_exact = self._bins()
        filled = np.flatnonzero(tally["counts"]) if tally["counts"].any() else np.zeros(1, int)
        counts = np.maximum(tally["counts"][filled], 1)
        return {
            "values": (low + width * filled).tolist(),
            "counts": counts.tolist(),
            "half": 0 if is_exact else width / 2,
        }

    def finish(self, tally: Tally) -> None:
        self.note.write(self._histogram(tally))

    def findings(self, tally: Tally) -> list[str]:
        histogram = self._histogram(tally)
        median, otsu = (_threshold(histogram, given, False) for given in ("50%", "otsu"))
        level = tissue_threshold(np.array(histogram["values"], float), np.array(histogram["counts"]))
        ground = "no dark background shows" if level is None else f"a dark background ends at {level:.6g}"
        return [f"the median intensity is {median:.6g}, and Otsu's darker class ends at {otsu:.6g}; {ground}"]


def _threshold(histogram: dict[str, Any], given: str, is_lower_limit: bool, in_tissue: bool = False) -> float:
    """`in_tissue` says that the other limit is `tissue`, so that the background does not count."""
    values, counts, half = (
        np.array(histogram["values"], float),
        np.array(histogram["counts"]),
        histogram["half"],
    )
    if given == "tissue" or in_tissue:
        sign = 1 if is_lower_limit == (given == "tissue") else -1
        level = tissue_threshold(sign * values[::sign], counts[::sign])
        if given == "tissue":
            return sign * (float(np.min(sign * values)) - half if level is None else level)
        if level is not None:
            values, counts = values[sign * values >= level], counts[sign * values >= level]
    if given == "otsu":  # The two limits share no voxel and leave none out.
        at = min(otsu_bin(values, counts) + is_lower_limit, len(values) - 1)
    else:
        at = percentile_bin(counts, given.removesuffix("%"))
    return float(values[at] - half if is_lower_limit else values[at] + half)


@dataclass(frozen=True)
class Limit:
    """A bound that is a number, or is looked up in the histogram when it is needed."""

    given: float | str
    is_lower: bool
    histogram: Note | None = None
    #: Whether the other bound is `tissue`.
    in_tissue: bool = False

    @property
    def reads(self) -> Sequence[Item]:
        return [self.histogram] if self.histogram else []

    def holds(self, values: NDArray[Any], unit: float = 1) -> NDArray[np.bool_]:
        """`values` are the quantity times `unit`."""
        bound: Any = self.given
        if self.histogram:
            bound = _threshold(self.histogram.value, bound, self.is_lower, self.in_tissue)
        compare, whole = (np.greater_equal, np.ceil) if self.is_lower else (np.less_equal, np.floor)
        # Comparing integers with an integer saves converting every voxel to a float.
        return compare(
            values, int(whole(round(bound * unit, 9))) if values.dtype.kind in "iu" else bound * unit
        )


@dataclass(frozen=True)
class IntensityRegion:
    volume: Volume
    limits: Sequence[Limit]

    @property
    def reads(self) -> Sequence[Item]:
        return [self.volume, *(item for limit in self.limits for item in limit.reads)]

    @property
    def settings(self) -> Any:
        return {"min" if limit.is_lower else "max": limit.given for limit in self.limits}

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        return sample(self.volume.grid, self._own, np.bool_, grid, box, True)

    def _own(self, box: Box) -> NDArray[np.bool_]:
        voxels = self.volume.read(box)
        return np.logical_and.reduce([limit.holds(voxels) for limit in self.limits])


def intensity_of(draft: Draft, key: str) -> Volume:
    """The scan, for a key of the job that needs it."""
    if draft.intensity is None:
        raise draft.error(key, f"{draft.job.orientation.method} gives no intensity. Remove the key.")
    return draft.intensity


def plan_intensity(
    draft: Draft, bounds: dict[str, float | str], key: str, other: tuple[str, Volume] | None = None
) -> IntensityRegion:
    """`bounds` are by the job's keys, `min_intensity` and `max_intensity`, under the section `key`.

    They apply to the scan, or to the `other` volume, which comes with a name for its stages.
    """
    volume, histogram = other[1] if other else intensity_of(draft, f"{key}.{next(iter(bounds))}"), None
    if any(isinstance(given, str) for given in bounds.values()):
        suffix = f"_{other[0]}" if other else ""
        histogram = draft.once("histogram" + suffix, lambda: _histogram(draft, volume, suffix))
    in_tissue = "tissue" in bounds.values()
    limits = [
        Limit(given, name.startswith("min"), histogram if isinstance(given, str) else None, in_tissue)
        for name, given in bounds.items()
    ]
    return IntensityRegion(volume, limits)


def _histogram(draft: Draft, volume: Volume, suffix: str) -> Note:
    is_narrow = volume.dtype.kind in "iu" and volume.dtype.itemsize <= 2
    extremes = None if is_narrow else draft.add(FindRange(draft, "intensity_range" + suffix, volume)).note
    return draft.add(CountIntensities(draft, "histogram" + suffix, volume, extremes)).note
