"""A first job for ready maps, from the names of their files and a sample of their values."""

import contextlib
import re
from typing import Any

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.job.fields import MOST_FIBRES
from fbdist.job.model import Job
from fbdist.modalities.field.checks import filler_of
from fbdist.modalities.maps.guessing import (
    UNKNOWABLE,
    likely_angles,
    map_names,
    open_series,
    sample_of,
    word,
)
from fbdist.modalities.maps.series import MapSeries
from fbdist.stages.modality import FirstJob

_ANGLE, _INCLINATION = word("ori[a-z]*|angles?|dir|directions?|azimuth"), word("incl[a-z]*")
#: As SLIX numbers the fibres of a pixel.
_FIBRE = re.compile(r"dir_?[1-3](?!\d)", re.IGNORECASE)


def first_job(source: Location, options: dict[str, Any]) -> FirstJob:
    """`source` is a file, a pattern or a folder of sections; or a folder whose names tell its maps apart."""
    entry = source.stat()
    names = map_names(source, _FIBRE) if entry and entry.is_dir else []
    angles = [source / name for name in names if _ANGLE.search(name) and not _INCLINATION.search(name)]
    rises = [source / name for name in names if _INCLINATION.search(name)]
    if len(angles) > MOST_FIBRES or (not angles and len(names) > 1) or len(rises) not in (0, len(angles)):
        raise InputError(
            f"{source}: its names do not tell which maps are angles: {', '.join(names[:8])}. Give the "
            "file or pattern of the angles, or name them like dir_1.tif and inclination_1.tif."
        )
    angles = angles or [source / names[0] if names else source]
    if len(angles) == 1 and (vectors := _as_vectors(angles[0], options)):
        warning = "The components are taken along the file's own axes. Set `frame` to world or fsl if not."
        fields: list[dict[str, Any]] = [{"vectors": {"path": angles[0], "frame": "voxel"}}]
        return FirstJob({"fields": fields}, {}, vectors.scans[0], vectors.shape, [warning])
    fields = []
    for n, path in enumerate(angles):
        values = sample_of(series := open_series(path, options))
        fields.append({"angle": path} | ({"inclination": rises[n]} if rises else {}))
        if values.size and (filler := filler_of(values)) is not None:
            fields[-1]["no_data"], values = filler, values[values != filler]
        fields[-1]["angles"] = likely_angles(values)
    return FirstJob({"fields": fields}, {}, series.scans[0], series.shape, [UNKNOWABLE])


def _as_vectors(path: Location, options: dict[str, Any]) -> MapSeries | None:
    try:
        open_series(path, options)
    except InputError as error:  # It is more than one volume.
        for axes in [options["axes"]] if "axes" in options else (None, "czyx", "zyxc"):
            with contextlib.suppress(InputError):
                if min((series := open_series(path, options | {"axes": axes, "channel": 2})).shape[1:]) > 3:
                    return series
        raise error
    return None


def glance(job: Job) -> MapSeries | None:
    entry = (job.input.fields or [])[0]
    if (files := entry.weight or entry.angle) is None:
        return None
    no_data = job.input.padding_value if entry.no_data is None else entry.no_data
    return MapSeries(
        files, None if entry.weight else no_data, bool(job.input.sections), **job.input.selection
    )
