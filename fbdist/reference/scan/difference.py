"""The angle between the directions of two results, voxel by voxel (Schurr and Mezer 2021)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Stage
from fbdist.errors import InputError
from fbdist.figures.difference import draw_difference
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.geometry.tiling import Tiling
from fbdist.geometry.transform import centres
from fbdist.reference.registration.blocks import LABEL, LIBRARY_BYTES, SCALAR
from fbdist.reference.registration.coarse import pieces
from fbdist.reference.registration.lookup import LOOKUP_BYTES, looked_up
from fbdist.reference.registration.space import Space
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.sources import Region
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Layer, write_together
from fbdist.storage.tally import Tally

#: The histogram's bins in a degree, and the side of the scatter's in degrees.
_PER_DEGREE, _SCATTER_DEG = 20, 3
_BINS, _TURNS = 90 * _PER_DEGREE + 1, 180 // _SCATTER_DEG
_PIECE, _SHOWN = (16, 128, 128), 800


def directions_of(location: Location) -> Layer:
    folder = ResultFolder(location)
    folder.summary()
    if f"directions{SUFFIX}" not in folder.finished():
        raise InputError(f"{location}: has no directions. Run its job to the end, and without `only`.")
    return Layer.open(folder / f"directions{SUFFIX}")


class OtherResult:
    """As an input, whose identity is the work that made its directions."""

    def __init__(self, layer: Layer) -> None:
        self.location, self.folder = layer.location, ResultFolder(layer.location.parent)

    def identity(self) -> str:
        return self.folder.records()["orientation"].fingerprint


class AngularDifference(BlockStage):
    """Each of our voxels meets the nearest of theirs, whose direction is first turned into our frame."""

    name = "angular_difference"
    gives_verdict = True

    def __init__(
        self,
        folder: ResultFolder,
        ours: Directions,
        theirs: Layer,
        space: Space,
        regions: dict[str, Region],
        cut: Callable[[Shape, Callable[[Shape], int]], Tiling],
    ) -> None:
        self.ours, self.theirs, self.space, self.regions = ours, theirs, space, regions
        self.mask = folder.layer("angular_difference_mask", ours.grid, LABEL)
        self.angles = folder.layer(self.name, ours.grid, SCALAR).where(self.mask)
        self.table, self.histogram = (folder / f"tables/{self.name}{end}.csv" for end in ("", "_histogram"))
        self.note, named = folder.note(self.name), [item for r in regions.values() for item in r.reads]
        self.reads = [*ours.reads, OtherResult(theirs), space.transform, *named]
        self.writes = [self.angles, self.mask, self.table, self.histogram, self.note]
        self.settings = [ours.settings, [(name, region.settings) for name, region in regions.items()]]
        self.tiling = cut(ours.grid.shape, self._task_bytes)
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        return self.ours.task_bytes(block) + 2 * LOOKUP_BYTES + 24 * Box.of(block).size

    @handle
    def _turns(self) -> tuple[Shape, NDArray[np.float64]]:
        """The matrices (z, y, x, 3, 3) from their directions to ours, in cells that have one each."""
        transform, grid = self.space.transform.value, self.ours.grid
        cell = three(ceil_div(n, 48) for n in grid.shape) if transform.warp else grid.shape
        into = np.linalg.inv(self.space.grid.rotation) @ np.array(self.theirs.grid.rotation)
        return cell, transform.jacobians(transform.to_reference(centres(grid.coarsened(cell)))) @ into

    def process_block(self, box: Box) -> Tally:
        ours, angles = self.ours.read(box), np.zeros(box.shape, np.float32)
        if not ours.any():
            return {}
        theirs = looked_up(self.theirs, self.space, self.ours.grid, box, True, channels=3)
        both: NDArray[np.bool_] = np.asarray(ours.any(0) & theirs.any(0))
        scatter = np.zeros((2, _TURNS * _TURNS), np.int64)
        (cell, turns), tally = self._turns, dict[str, Any]()
        for piece in pieces(box, _PIECE):
            here = piece.relative_to(box).slices
            index = zip(np.nonzero(where := both[here]), piece.start, cell, strict=True)
            turn = turns[tuple((i + start) // side for i, start, side in index)]
            a, b = (each[(slice(None), *here)][:, where].T.astype(np.float64) for each in (ours, theirs))
            b = (turn * b[:, None]).sum(-1)
            angles[here][where] = np.degrees(
                np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.abs((a * b).sum(-1)))
            )
            for counts, first, second in zip(scatter, _binned_angles(a), _binned_angles(b), strict=True):
                counts += np.bincount(first * _TURNS + second, minlength=len(counts))
        write_together(box, [(self.angles, angles), (self.mask, both.view(np.uint8))])
        for n, region in enumerate([None, *self.regions.values()]):
            inside = both & region.on(self.ours.grid, box) if region else both
            tally[f"{n}"] = np.bincount(
                np.rint(angles[inside] * _PER_DEGREE).astype(np.intp), minlength=_BINS
            )
        slices = np.zeros(self.ours.grid.shape[0], np.int64)
        slices[box.slices[0]] = both.sum((1, 2))
        return tally | {"scatter": scatter, "slices": slices}

    def finish(self, tally: Tally) -> None:
        names = ["all", *self.regions]
        counts = [tally.get(f"{n}", np.zeros(_BINS, np.int64)) for n in range(len(names))]
        header = [
            "region",
            "voxels",
            "mean_deg",
            "median_deg",
            "lower_quartile_deg",
            "upper_quartile_deg",
            "p95_deg",
        ]
        write_table(self.table, header, ([name, *_summary(c)] for name, c in zip(names, counts, strict=True)))
        degrees = [np.add.reduceat(c, np.arange(90) * _PER_DEGREE).tolist() for c in counts]
        rows = ([name, n, n + 1, v] for name, c in zip(names, degrees, strict=True) for n, v in enumerate(c))
        write_table(self.histogram, ["region", "from_deg", "to_deg", "voxels"], rows)
        scatter = tally.get("scatter", np.zeros((2, _TURNS**2))).reshape(2, _TURNS, _TURNS).tolist()
        below = np.cumsum(tally.get("slices", 0))
        shown = int(np.searchsorted(below, below[-1] / 2))
        self.note.write(
            {"histogram": degrees[0], "scatter": scatter, "slice": shown, "all": _summary(counts[0])}
        )
        super().finish(tally)

    def findings(self, tally: Tally) -> list[str]:
        voxels, mean, median, *_ = _summary(tally.get("0", np.zeros(_BINS, np.int64)))
        return [f"a median of {median:g}° and a mean of {mean:.3g}°, in {voxels:,} voxels"] if voxels else []

    def warnings(self, tally: Tally) -> list[str]:
        if np.sum(tally.get("0", 0)):
            return []
        return ["No voxel has a direction in both results. Check that the two overlap, and their masks."]


def _binned_angles(vectors: NDArray[np.float64]) -> list[NDArray[np.intp]]:
    """The angle in the plane of a slice, from x toward y, and that out of the plane, from 0° to 90°."""
    x, y, z = vectors.T
    turn, tilt = np.degrees(np.arctan2(y, x)) % 180, np.degrees(np.arctan2(np.abs(z), np.hypot(x, y)))
    return [np.minimum(angle // _SCATTER_DEG, _TURNS - 1).astype(np.intp) for angle in (turn, 2 * tilt)]


def _summary(counts: NDArray[np.int64]) -> list[Any]:
    if not (total := int(counts.sum())):
        return [0, *[None] * 5]
    quantiles = np.searchsorted(np.cumsum(counts), total * np.array([0.5, 0.25, 0.75, 0.95]))
    return [total, *rounded(np.r_[(counts / total * np.arange(_BINS)).sum(), quantiles] / _PER_DEGREE, 4)]


class DrawDifference(Stage):
    name, task_bytes = "angular_difference_figure", LIBRARY_BYTES + 2**26

    def __init__(self, folder: ResultFolder, source: AngularDifference) -> None:
        self.angles, self.note, self.figure = (
            source.angles,
            source.note,
            folder / "figures/angular_difference.png",
        )
        self.reads, self.writes = [*self.angles.with_definition, self.note], [self.figure]

    def process(self, payload: int) -> None:
        found, (_, rows, columns) = self.note.value, self.angles.grid.shape
        step, z = ceil_div(max(rows, columns), _SHOWN), found["slice"]
        plane, side = np.empty((ceil_div(rows, step), ceil_div(columns, step))), step * ceil_div(1024, step)
        for piece in pieces(Box((z, 0, 0), (z + 1, rows, columns)), (1, side, side)):
            plane[piece.coarsened((1, step, step)).slices[1:]] = self.angles.known(piece)[0, ::step, ::step]
        draw_difference(
            self.figure,
            plane,
            self.angles.grid,
            z,
            found["histogram"],
            np.array(found["scatter"]),
            found["all"][2],
        )
