"""OME-Zarr and plain Zarr arrays, versions 2 and 3."""

from typing import Any

import numpy as np

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.axes import letters_of
from fbdist.formats.scan import ScanChoice
from fbdist.formats.store import StoreScan
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per


class ZarrScan(StoreScan):
    format = "Zarr"
    markers = ("zarr.json", ".zarray", ".zgroup", ".zattrs")

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        node = location / selection.dataset.strip("/") if selection.dataset else location
        is_array, attributes = _metadata(node)
        if not is_array and "multiscales" not in attributes:
            node = self._only_child(node, attributes)
            is_array, attributes = _metadata(node)
        if is_array:
            self._open(node)
            self._lay_out(letters_of(attributes.get("_ARRAY_DIMENSIONS") or self._array.domain.labels))
            return
        multiscale = attributes["multiscales"][0]
        dataset = multiscale["datasets"][self._choose_level(len(multiscale["datasets"]))]
        self._open(node / dataset["path"])
        # Before version 0.4, axes were bare names or always tczyx.
        axes = [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", "tczyx")]
        names = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes]
        if len(names) != self._array.ndim:
            raise ValueError(f"its metadata names {len(names)} axes, and its array has {self._array.ndim}")
        self._lay_out(letters_of(names) or _by_type(axes))
        self._place(axes, [dataset, multiscale])
        if self.stated and "fbdist" in attributes and not selection.level:
            self.stated = Grid.from_json(attributes["fbdist"]["grid"])

    def _only_child(self, group: Location, attributes: dict[str, Any]) -> Location:
        if "bioformats2raw.layout" in attributes:
            return group / "0"
        children = [entry.name for entry in group.entries() if entry.is_dir]
        if len(children) != 1:
            listed = f"Set `dataset` to one of: {', '.join(children[:10])}" if children else "Check the path"
            raise InputError(f"{group}: is not a Zarr image or array. {listed}.")
        return group / children[0]

    def _open(self, array: Location) -> None:
        self._attach(array, "zarr3" if (array / "zarr.json").exists() else "zarr")

    def _place(self, axes: list[dict[str, Any]], owners: list[dict[str, Any]]) -> None:
        sides, origin, is_moved = np.ones(len(axes)), np.zeros(len(axes)), False
        for owner in owners:
            for change in owner.get("coordinateTransformations", []):
                scale, is_moved = change.get("scale", 1), is_moved or "translation" in change
                sides, origin = sides * scale, origin * scale + change.get("translation", 0)
        units = [micrometres_per(axis.get("unit") or "") or 0 for axis in axes]
        self.unplaced = "gives its axes no unit, so it states no voxel size"
        origin_um = self.axes.spatial((origin * units).tolist(), 0.0) if is_moved else None
        self._state(self.axes.spatial((sides * units).tolist(), None), origin_um)


def _by_type(axes: list[dict[str, Any]]) -> str | None:
    """Spatial axes with names of their own are in the order z, y, x."""
    space = list("zyx"[-sum(axis.get("type") == "space" for axis in axes) :])
    kinds = [space.pop(0) if a.get("type") == "space" and space else a.get("type", "channel") for a in axes]
    return letters_of(kinds)


def _metadata(location: Location) -> tuple[bool, dict[str, Any]]:
    """Whether the node is an array, and its attributes."""
    if (location / "zarr.json").exists():
        node = (location / "zarr.json").read_json()
        attributes = node.get("attributes", {})
        return node["node_type"] == "array", attributes | attributes.get("ome", {})
    attributes = (location / ".zattrs").read_json() if (location / ".zattrs").exists() else {}
    return (location / ".zarray").exists(), attributes
