"""What the names and values of some maps suggest for a first job."""

import math
import re
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.location import Location, is_stray
from fbdist.formats.slice_names import natural_order
from fbdist.geometry.samples import spread_boxes
from fbdist.job.psoct import MapFiles
from fbdist.modalities.maps.series import MapSeries

_MAP = re.compile(r".*\.(tiff?|nii|nii\.gz|mat|h5|hdf5|npy|nrrd|zarr)", re.IGNORECASE)


def word(choices: str) -> re.Pattern[str]:
    return re.compile(f"(?<![a-z])({choices})(?![a-z])", re.IGNORECASE)


def map_names(folder: Location, kept: re.Pattern[str]) -> list[str]:
    """The folder's maps, with a `*` for the last number of a series, unless `kept` has that number."""
    groups = defaultdict(list)
    for name in sorted((entry.name for entry in folder.entries()), key=natural_order):
        if _MAP.fullmatch(name) and not is_stray(name):
            taken = [match.span() for match in kept.finditer(name)]
            numbers = re.finditer(r"\d+", name[: name.rfind(".")])
            last = [n for n in numbers if not any(a <= n.start() < b for a, b in taken)][-1:]
            groups[name[: last[0].start()] + "*" + name[last[0].end() :] if last else name].append(name)
    return [pattern if len(names) > 1 else names[0] for pattern, names in groups.items()]


def open_series(path: Location, options: dict[str, Any]) -> MapSeries:
    return MapSeries(MapFiles(path=[path]), **options)


def sample_of(series: MapSeries) -> NDArray[Any]:
    values = np.concatenate([series.read(box).ravel() for box in spread_boxes(series.shape, 16, 128)])
    return values[np.isfinite(values)]


def likely_angles(values: NDArray[Any]) -> dict[str, Any]:
    """The keys of `angles` that the range of the values suggests."""
    if values.dtype.kind == "c":
        return {"unit": "complex", "mirrored": False, "offset": 0}
    is_radians = values.dtype.kind == "f" and np.abs(values).max(initial=0) < 2.01 * math.pi
    is_doubled = values.size > 0 and float(values.max()) - float(values.min()) > 1.1 * (
        math.pi if is_radians else 180
    )
    return {
        "unit": "radians" if is_radians else "degrees",
        "doubled": bool(is_doubled),
        "mirrored": False,
        "offset": 0,
    }


UNKNOWABLE = (
    "The unit of the angles is taken from their range. Nothing tells which way they turn or where they "
    "start: set `mirrored` and `offset`, and check a bundle whose course you know with fbdist preview."
)
