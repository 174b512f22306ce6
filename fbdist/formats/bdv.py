"""BigDataViewer and BigStitcher: an XML file that describes views in HDF5, N5 or Zarr."""

import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.axes import pick
from fbdist.formats.binary import beside
from fbdist.formats.hdf5 import Hdf5Scan
from fbdist.formats.hdf5_links import Node, find, text
from fbdist.formats.n5 import N5Scan
from fbdist.formats.numbers import decimal
from fbdist.formats.scan import Scan, ScanChoice, blaming, choose_image, reduction
from fbdist.formats.zarr import ZarrScan
from fbdist.geometry.box import Box
from fbdist.geometry.units import micrometres_per


class CellsScan(Hdf5Scan):
    """One view of its HDF5 file, whose `dataset` is the number of a setup or the path of an array."""

    format, unplaced = (
        "BigDataViewer HDF5",
        "keeps its voxel size in its XML file, which can be given instead",
    )
    factors: Any = None

    def _choose(self, root: Any) -> list[Node]:
        chosen = self.selection
        if "/" in (chosen.dataset or ""):
            return super()._choose(root)
        setups, times = (
            sorted(int(n[1:]) for n in root if re.fullmatch(rf"{letter}\d+", n)) for letter in "st"
        )
        setup = setups[choose_image(self.location, {str(n): "a view" for n in setups}, chosen.dataset)]
        time = times[pick(self.location, "time", len(times), chosen.time)]
        self._each = replace(chosen, time=None)
        resolutions = root[f"s{setup:02}/resolutions"][()]
        self.factors = resolutions[self._choose_level(len(resolutions))][::-1].tolist()
        if (node := find(self.location, f"t{time:05}/s{setup:02}/{chosen.level}/cells")) is None:
            raise InputError(f"{self.location}: has no view {setup} at time point {time}. Pick another.")
        return [node]

    def _note_values(self, data: Any) -> None:
        """Unless the setup names its type, its 16 bits are unsigned, and stored as signed."""
        setup = re.search(r"/(s\d+)/", data.name)
        with Node(self.location, setup[1] if setup else "/").opened() as group:
            if self.dtype == np.int16 and text(group, "dataType") != "int16":
                self.dtype, self.corrected = np.dtype(np.uint16), True


class BdvScan(Scan):
    """One view. `dataset` is the id of its setup; where setups differ only in that, `channel` will do."""

    format = "BigDataViewer XML"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        root = ElementTree.fromstring(location.read_bytes())
        setup, times = self._choose(root), _time_points(root)
        number, time = (
            setup.findtext("id", "").strip(),
            times[pick(location, "time", len(times), selection.time)],
        )
        self.view = self._open_view(root, int(number), time)
        for name in ("shape", "dtype", "chunked", "grain", "inflation", "levels", "corrected", "hollow"):
            setattr(self, name, getattr(self.view, name))
        self.parts = (self.view.location, *self.view.parts)
        unit = micrometres_per(setup.findtext("voxelSize/unit", ""))
        if unit is None:
            self.unplaced = "gives its voxel size no unit of length"
            return
        sides = np.array(_numbers(setup, "voxelSize/size")) * unit
        full = [int(n) for n in _numbers(setup, "size")[::-1]] or self.shape
        factors = getattr(self.view, "factors", None) or list(map(reduction, full, self.shape))
        self._place(root.find(f".//ViewRegistration[@timepoint='{time}'][@setup='{number}']"), sides, factors)

    def _choose(self, root: Any) -> Any:
        setups, chosen = root.findall(".//ViewSetups/ViewSetup"), self.selection
        channels = sorted({int(setup.findtext("attributes/channel", 0)) for setup in setups})
        if chosen.dataset is None or chosen.channel is not None:
            channel = channels[pick(self.location, "channel", len(channels), chosen.channel)]
            setups = [setup for setup in setups if int(setup.findtext("attributes/channel", 0)) == channel]
        views = {s.findtext("id").strip(): s.findtext("name") or "a view" for s in setups}
        if chosen.dataset is not None and chosen.dataset not in views:
            raise InputError(
                f"{self.location}: has no view {chosen.dataset}. Set `dataset` to one of: "
                f"{', '.join(views):.200}."
            )
        try:
            return setups[choose_image(self.location, views, chosen.dataset)]
        except InputError as error:
            raise InputError(f"{error} To stitch them, give the file as `tiles`.") from None

    def _open_view(self, root: Any, setup: int, time: int) -> Scan:
        loader = root.find(".//ImageLoader")
        store = next((child for child in loader if child.tag in ("hdf5", "n5", "zarr")), None)
        if store is None:
            raise InputError(
                f"{self.location}: loads its images with {loader.get('format')}. Resave it in BigStitcher "
                "as HDF5, N5 or OME-Zarr."
            )
        base = root.findtext("BasePath", ".").strip() if store.get("type") == "relative" else "."
        data = beside(self.location, (f"{base}/" * (base != ".") + store.text.strip()).rstrip("/"))
        if not data.exists():
            raise InputError(f"{self.location}: its voxels are in {data}, which is missing. Copy it too.")
        each = replace(self.selection, dataset=None, channel=None, time=None)
        with blaming(data, self.format):
            if store.tag == "hdf5":
                with Node(data, "/").opened() as file:
                    times = sorted(name for name in file if re.fullmatch(r"t\d+", name))
                return CellsScan(data, replace(each, dataset=str(setup), time=times.index(f"t{time:05}")))
            if store.tag == "n5":
                return N5Scan(data, replace(each, dataset=f"setup{setup}/timepoint{time}"))
            for group in loader.iterfind(".//zgroup"):
                if (group.get("setup"), group.get("tp", group.get("timepoint"))) == (str(setup), str(time)):
                    # BigStitcher spells the attribute so.
                    channel, moment, *_ = *map(int, re.findall(r"\d+", group.get("indicies", ""))), 0, 0
                    path = group.get("path") or group.findtext("path")
                    return ZarrScan(data, replace(each, dataset=path, channel=channel, time=moment))
            return ZarrScan(
                data,
                replace(
                    each, dataset=None if "ome" in loader.get("format") else f"setup{setup}/timepoint{time}"
                ),
            )

    def _place(self, registration: Any, sides: NDArray[Any], factors: list[float]) -> None:
        """The registration counts in a unit of its own, which the voxel size gives away."""
        matrix = np.eye(4)
        for transform in [] if registration is None else registration.iterfind("ViewTransform"):
            matrix = matrix @ np.vstack([np.reshape(_numbers(transform, "affine"), (3, 4)), [0, 0, 0, 1]])
        turn = matrix[:3, :3] / sides
        per_um = np.linalg.norm(turn[:, 0])
        if not np.allclose(turn.T @ turn / per_um**2, np.eye(3), atol=1e-4):
            if not np.allclose(matrix, np.eye(4)):
                self._warn("its registration scales or shears the view, and is not applied.")
            self._state_level(sides[::-1].tolist(), None, factors)
            return
        along = np.array(factors[::-1])
        steps = matrix[:3, :3] / per_um
        self._state_steps(steps * along, matrix[:3, 3] / per_um + steps @ (along - 1) / 2, 1)

    def _read(self, box: Box) -> NDArray[Any]:
        return self.view.read(box)

    def _version(self) -> str:
        return f"{self.location.identity()} {self.view.identity()}"


def _numbers(element: Any, path: str) -> list[float]:
    return [decimal(word) for word in element.findtext(path, "").split()]


def _time_points(root: Any) -> list[int]:
    listed = root.find(".//Timepoints")
    if listed is not None and listed.get("type") == "range":
        return list(range(int(listed.findtext("first")), int(listed.findtext("last")) + 1))
    return sorted({int(view.get("timepoint")) for view in root.iterfind(".//ViewRegistration")}) or [0]
