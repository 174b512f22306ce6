"""Opening files of vectors, and reading a series of files as one scan."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.formats.mri import is_nifti
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.job.fields import VectorFiles
from fbdist.modalities.maps.series import MapSeries
from fbdist.stages.draft import Draft

_COUNTS = (2, 3, 6, 9)
#: Where the components may be, in a file that does not name its axes.
_LAYOUTS = ("czyx", "zyxc", "zcyx", "cyx", "yxc")


class SeriesScan(Scan):
    format, flat = "a series of maps", True

    def __init__(self, series: MapSeries) -> None:
        scans = series.scans
        self.series, self.location, self.shape = series, scans[0].location, series.shape
        self.dtype = np.result_type(np.float32, *{scan.dtype for scan in scans})
        self.grain = three(map(max, zip(*(s.shape if s.sequential else s.grain for s in scans), strict=True)))
        self.inflation = 1 + max(scan.inflation for scan in scans)
        self.warnings = scans[0].warnings

    def _read(self, box: Box) -> NDArray[Any]:
        return self.series.read(box)

    def _version(self) -> str:
        identities = [self.series.settings, *(scan.identity() for scan in self.series.scans)]
        return hashlib.sha256(repr(identities).encode()).hexdigest()


def open_components(draft: Draft, key: str, files: VectorFiles) -> list[MapSeries]:
    options = draft.job.input.selection
    if options.pop("channel") is not None:
        raise draft.error(
            "input.channel", "cannot go with vectors, whose channels are components. Remove it."
        )

    def components(axes: str | None) -> list[MapSeries]:
        found = [MapSeries(files, None, False, **options | {"axes": axes, "channel": 0})]
        try:
            while len(found) <= _COUNTS[-1]:
                found.append(MapSeries(files, None, False, **options | {"axes": axes, "channel": len(found)}))
        except InputError:  # It has no more channels.
            pass
        return found

    given = files.axes or options["axes"]
    fitting, failure = {}, None
    for axes in [given] if given else [None, *_LAYOUTS]:
        try:
            found = components(axes)
        except InputError as error:
            failure = failure or error
            continue
        if len(found) in _COUNTS:
            if axes == given:
                return found
            fitting[axes] = found
    fitting = {axes: found for axes, found in fitting.items() if len(found) == 3} or fitting
    if len(fitting) == 1:
        return next(iter(fitting.values()))
    if fitting:
        raise draft.error(
            key, f"has axes that may be {' or '.join(map(str, fitting))}. Say which in its `axes`."
        )
    if failure and (given or not files.path[0].exists()):
        raise failure
    message = f"{files.path[0]} has no axis of 2, 3, 6 or 9 components. Check the file, or name its `axes`."
    raise draft.error(key, message)


def components_to_stored(
    draft: Draft, key: str, files: VectorFiles, scan: Scan, grid: Grid
) -> NDArray[np.float64]:
    """The matrix from a file's components to x, y and z along the grid's axes."""
    from_file, rotation = np.eye(3)[list(scan.file_axes)], np.array(grid.rotation)
    if files.frame is None and is_nifti(scan.location):
        draft.warnings.append(
            f"{key}: the components are taken along the voxel axes of {scan.location.name}. Confirm that "
            "with `frame: voxel`, or write `frame: world` for MRtrix3's files and `frame: fsl` for FSL's."
        )
    if files.frame == "world":
        return np.linalg.inv(rotation).astype(np.float64)
    # FSL's voxel axes are always left-handed: it flips the first where the file's are not.
    is_flipped = files.frame == "fsl" and np.linalg.det(rotation @ from_file) > 0
    return from_file * [-1.0 if is_flipped else 1.0, 1.0, 1.0]
