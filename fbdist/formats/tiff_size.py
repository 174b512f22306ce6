"""The voxel size that a TIFF file states, as opposed to the defaults that its writer left in it."""

import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

from fbdist.formats.numbers import decimal
from fbdist.geometry.units import micrometres_per

Sides = Sequence[float | None]
#: Resolution tags alone count as a pixel size only below this: 1,200 dpi and less are a printer's.
_COARSEST_TAGGED_UM = 21.0
_UM_PER_TAG_UNIT = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}


def stated_size(tiff: Any, series: int, page: Any) -> tuple[Sides, list[float] | None]:
    """The voxel's sides, each None if not stated, and the origin if stated; (z, y, x) in micrometres."""
    if tiff.is_ome:
        images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")
        return ome_size(images[series]) if series < len(images) else ((None,) * 3, None)
    if tiff.is_lsm:
        return [tiff.lsm_metadata[f"VoxelSize{axis}"] * 1e6 for axis in "ZYX"], None
    if found := re.search(r"\bMPP\s*=\s*(\d*[.,]?\d+)", tiff.pages.first.description):
        return (None, decimal(found[1]), decimal(found[1])), None
    x, y = (1 / value if value else 0.0 for value in page.resolution)
    if tiff.is_imagej and (sides := _imagej(tiff.imagej_metadata, y, x)):
        corner = [decimal(tiff.imagej_metadata.get(f"{axis}origin", 0)) for axis in "zyx"]  # in pixels
        return sides, [0 - n * (side or 0) for n, side in zip(corner, sides, strict=True)] if any(
            corner
        ) else None
    unit = _UM_PER_TAG_UNIT.get(int(page.resolutionunit), 0)
    return ((None, y * unit, x * unit) if max(y, x) * unit < _COARSEST_TAGGED_UM else (None,) * 3), None


def ome_size(pixels: Any) -> tuple[Sides, list[float] | None]:
    def micrometres(element: Any, name: str, default_unit: str) -> float | None:
        unit = micrometres_per(element.get(f"{name}Unit", default_unit))
        return decimal(element.get(name)) * unit if unit and element.get(name) else None

    sides = [micrometres(pixels, f"PhysicalSize{axis}", "um") for axis in "ZYX"]
    plane = pixels.find("{*}Plane")
    origin = [None if plane is None else micrometres(plane, f"Position{axis}", "") for axis in "ZYX"]
    return sides, None if None in origin[1:] else [value or 0.0 for value in origin]


def _imagej(metadata: dict[str, Any], y: float, x: float) -> Sides | None:
    """ImageJ takes inches or centimetres from any file that it opens, and saves them as a calibration."""
    name = str(metadata.get("unit", ""))
    z_unit, y_unit, x_unit = (
        micrometres_per(re.sub(r"(?i)\\u00B5", "µ", str(metadata.get(key, name))))
        for key in ("zunit", "yunit", "unit")
    )
    if not (z_unit and y_unit and x_unit):
        return None
    if x_unit >= 1e4 and "spacing" not in metadata:
        return None
    # It leaves out a spacing of one. That is believed only where it makes the voxel a cube.
    z = metadata.get("spacing", 1.0 if x == y == 1 else 0.0)
    return abs(decimal(z)) * z_unit, y * y_unit, x * x_unit
