"""Streamlines through directions that are in memory."""

import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fbdist.api.arguments import explained
from fbdist.api.in_memory import OrientationField
from fbdist.api.result import open_result
from fbdist.api.streamlines import Streamlines
from fbdist.engine.runner import run_plan
from fbdist.errors import InputError, log_warnings
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress


@explained
def track(
    directions: "OrientationField | ArrayLike",
    voxel_size: "str | tuple[str, str, str] | None" = None,
    *,
    mask: "ArrayLike | None" = None,
    seeds: Any = None,
    cell: str = "8 vox",
    **tracking: Any,
) -> Streamlines:
    """Track what `orientation` returned, or any vectors (z, y, x, 3) or (y, x, 3) with components x, y, z.

    `voxel_size` is a length such as "1.2 um", or three for z, y and x, unless `orientation` was given it.
    Streamlines keep to where `mask` is true. `seeds` are points (n, 3), x, y, z in micrometres, or a dict as
    in a job, and any other key of a job's `tracking` may be given too. `cell` is for the FOD trackers.
    """
    field = directions if isinstance(directions, OrientationField) else None
    vectors = np.asarray(field.interpolated() if field else directions, np.float32)
    if vectors.ndim not in (3, 4) or vectors.shape[-1] != 3 or not vectors.size:
        raise InputError(f"directions: has shape {vectors.shape}. Give (z, y, x, 3), as orientation() does.")
    if mask is not None:
        if np.shape(mask) != vectors.shape[:-1]:
            raise InputError(f"mask: has shape {np.shape(mask)}. Give the directions', {vectors.shape[:-1]}.")
        vectors = vectors * np.asarray(mask, bool)[..., None]
    own = field and field.voxel_size_um and np.divide(field.voxel_size_um, field.stride).tolist()
    if not (sides := voxel_size or (own and [f"{side!r} um" for side in own])):
        raise InputError('voxel_size: is missing. Give it here or to orientation(), as in "1.2 um".')
    folder = Path(tempfile.mkdtemp(prefix="fbdist-"))
    try:
        np.save(folder / "vectors.npy", vectors.reshape(-1, *vectors.shape[-3:]))
        given = {"fields": [{"vectors": {"path": folder / "vectors.npy", "axes": "zyxc"}}]}
        job = {
            "input": given
            | {"voxel_size": sides if isinstance(sides, str) else dict(zip("zyx", sides, strict=True))},
            "output": folder / "result",
            "orientation": {"method": "field"},
            "fod": {"cell": cell} if str(tracking.get("algorithm")).startswith("fod") else None,
            "tracking": tracking if seeds is None else tracking | {"seeds": _seeds(seeds, folder)},
            "pyramids": False,
        }
        log_warnings(run_plan(make_plan(load_job(job)), InlinePool(), Progress())["warnings"])
        streamlines = open_result(folder / "result").streamlines
    except BaseException:
        shutil.rmtree(folder)
        raise
    weakref.finalize(streamlines._store, shutil.rmtree, folder, ignore_errors=True)
    return streamlines


def _seeds(seeds: Any, folder: Path) -> Any:
    if isinstance(seeds, dict):
        return seeds
    points = np.atleast_2d(seeds)
    if points.ndim != 2 or points.shape[1] != 3 or points.dtype.kind not in "iuf":
        raise InputError(f'seeds: is {seeds!r:.60}. Give points (n, 3), or a dict such as {{"count": 1000}}.')
    np.savetxt(folder / "seeds.csv", points, delimiter=",", header="x_um,y_um,z_um", comments="")
    return {"points": folder / "seeds.csv"}
