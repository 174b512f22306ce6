"""A first job for a folder of maps, from the names of its files and a sample of their values."""

import math
import re
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location, is_stray
from fbdist.formats.slice_names import natural_order
from fbdist.geometry.samples import spread_boxes
from fbdist.job.model import Job
from fbdist.job.psoct import MapFiles
from fbdist.methods.thresholds import otsu_threshold
from fbdist.modalities.psoct.series import MapSeries
from fbdist.stages.modality import FirstJob

_MAP = re.compile(r".*\.(tiff?|nii|nii\.gz|mat|h5|hdf5|npy|nrrd|zarr)", re.IGNORECASE)
_BIREFRINGENCE, _ORIENTATION = "biref[a-z]*|dn|delta_?n", "ori[a-z]*|angles?|axis|theta|dir|directions?"
_TILT = re.compile(r"(?:tilt(?:ed)?_?(-?\d+(?:\.\d+)?))|(-?\d+(?:\.\d+)?)_?deg", re.IGNORECASE)
_PAPERS_TILT = 15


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


def first_job(folder: Location, options: dict[str, Any]) -> FirstJob:
    entry = folder.stat()
    names = map_names(folder, _TILT) if entry and entry.is_dir else []
    strengths, angles = (
        {w.sub("", n): n for n in names if w.search(n)} for w in map(word, (_BIREFRINGENCE, _ORIENTATION))
    )
    views, warnings = list[dict[str, Any]](), [UNKNOWABLE]
    for key in (key for key in strengths if key in angles):
        stated = _TILT.search(key)
        tilt = float(stated[1] or stated[2]) if stated else _PAPERS_TILT if "tilt" in key.lower() else 0
        if tilt and not stated:
            warnings.append(
                f"{strengths[key]} is taken to be tilted by +{tilt}° about y. Check `tilt`, and its sign."
            )
        files = {"birefringence": folder / strengths[key], "orientation": folder / angles[key]}
        views.append(
            {
                "tilt": tilt,
                **files,
                "angles": likely_angles(sample_of(open_series(files["orientation"], options))),
            }
        )
    if not views or len({view["tilt"] for view in views}) < len(views):
        raise InputError(
            f"{folder}: is not a folder with a pair of maps for each PS-OCT view. Name them like "
            "tilt0_dn.tif and tilt0_angle.tif, or write input.views by hand. For angles alone, use "
            "--method field."
        )
    views.sort(key=lambda view: abs(view["tilt"]))
    lead = open_series(views[0]["birefringence"], options)
    values, mask = sample_of(lead), dict[str, float]()
    if (values := values[values > 0]).size and np.ptp(values) > 0:
        mask["min_birefringence"] = float(f"{np.median(values[values >= otsu_threshold(values)]) / 6:.2g}")
    if len(views) > 1:
        mask["max_uncertainty"] = 15
    return FirstJob({"views": views}, mask, lead.scans[0], lead.shape, warnings)


def glance(job: Job) -> MapSeries | None:
    view = min(job.input.views or [], key=lambda view: abs(view.tilt))
    if view.birefringence is None or view.tiles:
        return None
    return MapSeries(
        view.birefringence, job.input.padding_value, bool(job.input.sections), **job.input.selection
    )
