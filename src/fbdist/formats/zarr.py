"""Reading OME-Zarr and plain Zarr arrays, versions 2 and 3, in place."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files import chunked
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.formats.scan import Scan, volume_shape, voxel_type
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per

MARKERS = ("zarr.json", ".zarray", ".zgroup", ".zattrs")


class ZarrScan(Scan):
    format = "Zarr"
    chunked = True

    def __init__(self, location: Location) -> None:
        self.location = self.array_location = location
        is_array, attributes = _metadata(location)
        multiscales = attributes.get("ome", attributes).get("multiscales")
        if not is_array:
            if not multiscales:
                raise InputError(
                    f"{location}: is a Zarr group, not an image. Give the path of an array in it."
                )
            self.array_location = location / multiscales[0]["datasets"][0]["path"]
        self.shape = volume_shape(location, self._array.shape)
        self.dtype = voxel_type(location, self._array.dtype.numpy_dtype)
        if not is_array:
            self.stated = self._grid(multiscales[0])

    def _grid(self, multiscale: dict[str, Any]) -> Grid | None:
        axes = multiscale.get("axes", [])[-3:]
        if [axis["name"].lower() for axis in axes] != ["z", "y", "x"]:
            raise InputError(f"{self.location}: its last axes are not z, y, x. Save it in that order.")
        units = [micrometres_per(axis.get("unit", "")) for axis in axes]
        if None in units:
            return None
        sides, origin = np.ones(3), np.zeros(3)
        for owner in (multiscale["datasets"][0], multiscale):
            for change in owner.get("coordinateTransformations", []):
                scale = change.get("scale", [1] * 3)[-3:]
                sides, origin = sides * scale, origin * scale + change.get("translation", [0] * 3)[-3:]
        to_um = np.array(units)
        return Grid(self.shape, three((sides * to_um).tolist()), three((origin * to_um).tolist()))

    @handle
    def _array(self) -> Any:
        driver = "zarr3" if (self.array_location / "zarr.json").exists() else "zarr"
        return chunked.open_array(self.array_location, driver)

    def _read(self, box: Box) -> NDArray[Any]:
        return chunked.wait(self._array[(..., *box.slices[-self._array.ndim :])].read()).reshape(box.shape)

    def identity(self) -> str:
        return self.array_location.identity()


def _metadata(location: Location) -> tuple[bool, dict[str, Any]]:
    """Whether the node is an array, and its attributes."""
    if (location / "zarr.json").exists():
        node = (location / "zarr.json").read_json()
        return node["node_type"] == "array", node.get("attributes", {})
    attributes = (location / ".zattrs").read_json() if (location / ".zattrs").exists() else {}
    return (location / ".zarray").exists(), attributes
