"""A first job for a folder of maps, from the names of its files and a sample of their values."""

import re
from typing import Any

import numpy as np

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.job.model import Job
from fbdist.methods.thresholds import otsu_threshold
from fbdist.modalities.maps.guessing import UNKNOWABLE, likely_angles, map_names, open_series, sample_of, word
from fbdist.modalities.maps.series import MapSeries
from fbdist.stages.modality import FirstJob

_BIREFRINGENCE, _ORIENTATION = "biref[a-z]*|dn|delta_?n", "ori[a-z]*|angles?|axis|theta|dir|directions?"
_TILT = re.compile(r"(?:tilt(?:ed)?_?(-?\d+(?:\.\d+)?))|(-?\d+(?:\.\d+)?)_?deg", re.IGNORECASE)
_PAPERS_TILT = 15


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
