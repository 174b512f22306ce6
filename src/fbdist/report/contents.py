"""What a result holds, for the report and the viewer. Only the work of finished stages is offered."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.overlap import side_by_side
from fbdist.formats.readers import open_scan
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.job.model import Job
from fbdist.stages.region.reading import Within
from fbdist.stages.sources import PlacedScan, Region, Volume
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Encoding, Layer
from fbdist.storage.streamlines import StreamlineStore

#: Shown first, in this order.
_USUAL = ("birefringence", "directions", "fa", "mask")
_WORKING_COPIES = ("volume.", "region_")


@dataclass(frozen=True)
class Pyramid:
    """An image at every resolution that is stored, the finest first."""

    name: str
    levels: Sequence[Volume]
    encoding: Encoding

    @property
    def grid(self) -> Grid:
        return self.levels[0].grid

    def decoded(self, stored: NDArray[Any]) -> NDArray[np.float32]:
        return stored.astype(np.float32) / np.float32(self.encoding.unit)


@dataclass(frozen=True)
class Contents:
    scan: Pyramid | None
    images: dict[str, Pyramid]
    streamlines: dict[str, StreamlineStore]
    #: Relative paths.
    figures: list[str]
    tables: list[str]
    exports: list[str]

    @classmethod
    def of(cls, folder: ResultFolder, volume: Volume | None, region: Region | None = None) -> "Contents":
        """`volume` is the scan. One outside the result is read at full resolution only in `region`."""
        paths = sorted(folder.finished())
        top = [path for path in paths if "/" not in path and not path.startswith(_WORKING_COPIES)]
        layers = side_by_side(Layer.open, [folder / path for path in top if path.endswith(SUFFIX)])
        layers.sort(key=lambda layer: (*_USUAL, layer.name).index(layer.name))
        stores = [p for p in top if p.endswith(".zarr") and not p.endswith(SUFFIX)]
        stores.sort(key=lambda path: not path.startswith("streamlines"))
        return cls(
            Pyramid("scan", _levels(volume, region), Encoding(volume.dtype.name)) if volume else None,
            {pyramid.name: pyramid for pyramid in side_by_side(_pyramid_of, layers)},
            {path.removesuffix(".zarr"): StreamlineStore.open(folder / path) for path in stores},
            _files(folder, paths, "figures", ".png"),
            _files(folder, paths, "tables", ".csv"),
            _files(folder, paths, "exports", ""),
        )

    @property
    def background(self) -> Pyramid | None:
        """What glyphs and streamlines are drawn over. PS-OCT has no one scan."""
        return self.scan or self.images.get("birefringence")

    @property
    def grid(self) -> Grid | None:
        """The frame in which the result is shown."""
        first = self.scan or next(iter(self.images.values()), None)
        return first.grid if first else None


def _pyramid_of(layer: Layer) -> Pyramid:
    return Pyramid(layer.name, layer.levels(), layer.encoding)


def _levels(volume: Volume, region: Region | None) -> Sequence[Volume]:
    """A scan that is read in place has only the levels of its own file."""
    if isinstance(volume, Layer):
        return volume.levels()
    levels = [Within(volume, region) if region else volume]
    if isinstance(volume, PlacedScan):
        scan, grid = volume.scan, volume.grid
        for number in range(scan.selection.level + 1, scan.levels):
            coarse = open_scan(scan.location, **vars(scan.selection) | {"level": number})
            factor = three(max(1, round(n / m)) for n, m in zip(grid.shape, coarse.shape, strict=True))
            levels.append(PlacedScan(coarse, replace(grid.coarsened(factor), shape=coarse.shape)))
    return levels


def _files(folder: ResultFolder, paths: list[str], subfolder: str, suffix: str) -> list[str]:
    """The finished files of a kind that exist. A stage may also own a whole folder of them."""
    if not any(path.startswith(subfolder) for path in paths):
        return []
    found = (f"{subfolder}/{entry.name}" for entry in (folder / subfolder).walk())
    owned = tuple(f"{path}/" for path in paths)
    return [path for path in found if path.endswith(suffix) and f"{path}/".startswith(owned)]


def bounds_um(grid: Grid) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The outer corners of a grid, as (z, y, x)."""
    low = np.subtract(grid.origin_um, np.divide(grid.voxel_um, 2))
    return low, low + grid.extent_um


def middle_um(grid: Grid) -> NDArray[np.float64]:
    return np.mean(bounds_um(grid), 0)


def same_frame(grid: Grid, other: Grid) -> bool:
    """Whether two grids cover the same tissue, as a map and its scan do, and an MRI need not."""
    slack = np.maximum(grid.voxel_um, other.voxel_um)
    near = np.abs(np.subtract(bounds_um(grid), bounds_um(other))) <= slack
    return bool(near.all()) and np.allclose(grid.rotation, other.rotation)


def is_flat(job: Job, grid: Grid) -> bool:
    """Whether directions lie in the plane of a section."""
    method = job.orientation.method
    return method == "nissl" or (grid.shape[0] == 1 and method != "psoct")
