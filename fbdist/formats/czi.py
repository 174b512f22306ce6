"""Zeiss's CZI. Its library composes any region of a plane from the tiles that touch it."""

import itertools
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.formats.axes import Axes, pick
from fbdist.formats.numbers import decimal
from fbdist.formats.scan import Scan, ScanChoice, choose_image, extra
from fbdist.geometry.box import Box

_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}


class CziScan(Scan):
    """Each scene is an image, and so is each view, illumination or phase of it."""

    format, inflation = "CZI", 4

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        if selection.axes:
            raise InputError(f"{location}: CZI names its axes. Remove `axes`.")
        self.sequential = not location.is_local
        with self._opened() as file:
            bounds = file.total_bounding_box_no_pyramid
            self._choose(file, bounds)
            is_colour = (
                file.get_channel_pixel_type(bounds["C"][0]).startswith("Bgr")
                and len(range(*bounds["C"])) == 1
            )
            for axis, key, wanted in (
                ("T", "time", selection.time),
                ("C", "channel", None if is_colour else selection.channel),
            ):
                self.plane[axis] = bounds[axis][0] + pick(location, key, len(range(*bounds[axis])), wanted)
            kind = file.get_channel_pixel_type(self.plane["C"])
            samples = 3 if kind.startswith("Bgr") else 1
            each = ScanChoice(channel=selection.channel if is_colour else None)
            self.axes = Axes(location, (self.height, self.width, samples), "yxs", each)
            self.axes.backwards = "s" * (samples == 3)
            self.dtype, self.inflation = np.dtype(_TYPES[kind]), self.inflation * samples
            self._note_tiles(file)
            distances = ElementTree.fromstring(file.raw_metadata).iterfind(".//Scaling/Items/Distance")
            metres = {distance.get("Id"): decimal(distance.findtext("Value") or 0) for distance in distances}
            self._state([metres.get(axis, 0) * 1e6 for axis in "ZYX"])

    def _choose(self, file: Any, bounds: dict[str, tuple[int, int]]) -> None:
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        others = {axis: range(*span) for axis, span in bounds.items() if axis not in "XYZCTS"}
        views = [
            (s, dict(zip(others, at, strict=True)))
            for s in scenes
            for at in itertools.product(*others.values())
        ]
        listed = {
            str(n): " ".join(
                [f"scene {scene or 0}", *(f"{a}={i}" for a, i in plane.items() if len(others[a]) > 1)]
            )
            for n, (scene, plane) in enumerate(views)
        }
        self.scene, self.plane = views[choose_image(self.location, listed, self.selection.dataset)]
        self.left, self.top, self.width, self.height = scenes[self.scene]

    def _note_tiles(self, file: Any) -> None:
        """Its scenes need not all have every slice, and the library would give black for the others."""
        tiles: dict[int, list[tuple[int, int]]] = {}
        wanted = self.plane | {"S": self.scene or 0}

        def note(_: int, block: Any) -> bool:
            place = block.coordinate.to_dict()
            is_finest = block.logicalRect.w == block.physicalSize.w
            if is_finest and all(place.get(axis, at) == at for axis, at in wanted.items()):
                tiles.setdefault(place.get("Z", 0), []).append((block.logicalRect.h, block.logicalRect.w))
            return True

        file.enumerate_subblocks(note)
        if not tiles:
            raise InputError(
                f"{self.location}: has no image at this `dataset`, `channel` and `time`. Pick another."
            )
        self.slices = range(min(tiles), max(tiles) + 1)
        if len(tiles) < len(self.slices):
            self._warn(
                f"lacks {len(self.slices) - len(tiles)} of its {len(self.slices)} slices, which are read "
                "as black."
            )
        self.shape, first = (len(self.slices), self.height, self.width), tiles[min(tiles)]
        self.grain = (1, *max(first))
        if len(first) > 1:
            self._warn(f"its {len(first)} tiles are laid where the file puts them, without blending.")

    @handle
    def _copy(self) -> Any:
        """The library reads only local files."""
        copy = tempfile.NamedTemporaryFile(suffix=".czi")  # noqa: SIM115  (it goes with the scan)
        with self.location.open() as file:
            shutil.copyfileobj(file, copy, 2**23)
        copy.flush()
        return copy

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        czi = extra(self.location, "pylibCZIrw.czi", "czi")
        with czi.open_czi(self.location.url if self.location.is_local else self._copy.name) as file:
            yield file

    def _read(self, box: Box) -> NDArray[Any]:
        (_, top, left), (_, height, width) = box.start, box.shape
        out, samples = np.empty(box.shape, self.dtype), self.axes.index(box)[2]
        with self._opened() as file:
            for k, z in enumerate(self.slices[box.slices[0]]):
                pixels = file.read(
                    (self.left + left, self.top + top, width, height), self.plane | {"Z": z}, self.scene
                )
                out[k] = self.axes.arranged(pixels[:, :, samples])[0]
        return out
