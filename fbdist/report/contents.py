"""What a result holds, for the report and the viewer. Only the last job's finished work is offered."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fbdist.figures.pyramid import Pyramid
from fbdist.files.overlap import side_by_side
from fbdist.formats.readers import open_scan
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.stages.regions.reading import Within
from fbdist.stages.sources import PlacedScan, Region
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Encoding, Layer
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.volume import Volume

#: Shown first, in this order.
USUAL_MAPS = ("directions", "fa", "mask")
_WORKING_COPIES = ("volume.", "region_")


@dataclass(frozen=True)
class ResultContents:
    scan: Pyramid | None
    images: dict[str, Pyramid]
    streamlines: dict[str, StreamlineStore]
    #: Relative paths.
    figures: list[str]
    tables: list[str]
    exports: list[str]
    #: The map that stands for the scan, if there is none.
    stand_in: str | None = None

    @classmethod
    def of(
        cls, folder: ResultFolder, stand_in: str | None, volume: Volume | None, region: Region | None = None
    ) -> "ResultContents":
        """`volume` is the scan. One outside the result is read at full resolution only in `region`."""
        paths = sorted(folder.finished(dropped=False))
        top = [path for path in paths if "/" not in path and not path.startswith(_WORKING_COPIES)]
        layers = side_by_side(Layer.open, [folder / path for path in top if path.endswith(SUFFIX)])
        layers.sort(key=lambda layer: (stand_in, *USUAL_MAPS, layer.name).index(layer.name))
        stores = [p for p in top if p.endswith(".zarr") and not p.endswith(SUFFIX)]
        stores.sort(key=lambda path: not path.startswith("streamlines"))
        return cls(
            scan_of(volume, region) if volume else None,
            {pyramid.name: pyramid for pyramid in side_by_side(_pyramid_of, layers)},
            {path.removesuffix(".zarr"): StreamlineStore.open(folder / path) for path in stores},
            _files(folder, paths, "figures", ".png"),
            _files(folder, paths, "tables", ".csv"),
            _files(folder, paths, "exports", ""),
            stand_in,
        )

    @property
    def background(self) -> Pyramid | None:
        """What glyphs and streamlines are drawn over."""
        return self.scan or self.images.get(self.stand_in or "")

    @property
    def grid(self) -> Grid | None:
        """The frame in which the result is shown."""
        image = self.scan or next(iter(self.images.values()), None)
        first = image or next(iter(self.streamlines.values()), None)
        return first.grid if first else None


def scan_of(volume: Volume, region: Region | None = None) -> Pyramid:
    return Pyramid("scan", _levels(volume, region), Encoding(volume.dtype.name))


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
