"""A job cut down to a small box of its scan, to run in this process in a temporary folder."""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.identity import By
from fbdist.files.location import Location
from fbdist.formats.cropped import CroppedScan
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, Shape, Triple, three
from fbdist.job.document import Document
from fbdist.job.load import LoadedJob, check
from fbdist.job.source import FileKeys
from fbdist.pipeline import JobPlan, begin, make_plan
from fbdist.stages.ingest.placing import placed_grid
from fbdist.stages.ingest.planner import open_input
from fbdist.stages.ingest.tiles import open_tiles
from fbdist.stages.modality import Glance

#: Keys of a mask whose places count from the first voxel, or need not meet a crop.
_PLACES = ("structure", "hemisphere", "name", "box", "sphere", "union", "minus")
#: A mask file that must be copied into chunks is used only up to this size.
_SMALL_MASK_VOXELS = 2**26


class _Glanced(Scan):
    """Stands for the scan of a modality that takes maps. Without a map to go by, all of it holds data."""

    format, dtype = "a map", np.dtype(np.float32)

    def __init__(self, glance: Glance | None, shape: Shape) -> None:
        self.glance, self.shape = glance if glance and glance.shape == shape else None, shape
        self.location = Location.parse("input")

    def _read(self, box: Box) -> NDArray[Any]:
        return np.abs(self.glance.read(box)) if self.glance else np.ones(box.shape)


class Trial:
    """Boxes are in voxels of `scan`: the part of the input that the job uses, before any downsampling.

    Of a mosaic it takes one tile: the nearest to `near_um`, which is (z, y, x), or else to the middle.
    """

    def __init__(self, plan: JobPlan, near_um: Triple | None = None) -> None:
        self.plan, given = plan, plan.job.input
        #: Keys of the job that trials go without, for the user to be told.
        self.left_out: list[str] = []
        self._data = plan.job.model_dump(mode="json", exclude_unset=True, exclude={"start_from"})
        draft = begin(LoadedJob(plan.job, plan.document))
        opener = functools.partial(open_input, draft)
        if isinstance(options := self._data["input"].get("sections"), dict):
            self.leave_out(options, "input.sections", ("reference", "exclude"))
        if given.path:
            scan = opener(given.path, **given.selection)
            whole = placed_grid(draft, scan, given.voxel_size)
            self._window = given.crop.voxels(whole) if given.crop else whole.box
        elif not given.tiles:
            whole = plan.whole_grid or plan.grid
            scan = _Glanced(plan.modality.glance(plan.job), whole.shape)
            self._window = given.crop.voxels(whole) if given.crop else whole.box
        else:
            tiles = open_tiles(draft, opener)
            middles = np.array([np.add(g.origin_um, np.divide(g.extent_um, 2)) for g in tiles.grids])
            nearest = int(np.linalg.norm(middles - (near_um or middles.mean(0)), axis=1).argmin())
            scan, whole = tiles.scans[nearest], tiles.grids[nearest]
            self._window = whole.box
            self._data["input"] |= {
                "path": scan.location.url,
                "dataset": scan.selection.dataset,
                "channel": scan.selection.channel,
                "tiles": None,
            }
            self.leave_out(self._data["input"], "input", ("stitching",))
        self.scan: Scan = CroppedScan(scan, self._window)
        self.grid = whole.cropped(self._window)
        #: The voxels of `scan` that make one voxel of the plan.
        self.factor: Shape = three(
            round(a / b) for a, b in zip(plan.grid.voxel_um, whole.voxel_um, strict=True)
        )
        #: The part of `scan` that the mask may hold.
        self.extent = self.grid.box
        if plan.extent and plan.extent.size and not given.tiles:
            self.extent = plan.extent.scaled(self.factor).clipped(self.grid.box)
        self._loosen_mask(not given.tiles)

    @property
    def limits(self) -> tuple[float | None, float | None]:
        """Those on intensity that are known without a pass over the scan."""
        low, high = self.plan.job.mask.min_intensity, self.plan.job.mask.max_intensity
        return low if isinstance(low, float) else None, high if isinstance(high, float) else None

    def _loosen_mask(self, is_whole_scan: bool) -> None:
        mask, section = self.plan.job.mask, self._data.get("mask") or {}
        self.leave_out(section, "mask", _PLACES)
        for key, region in self.plan.job.orientation.regions.items():
            if region.path or any(getattr(region, place) for place in _PLACES):
                self.leave_out(self._data["orientation"], "orientation", (key.partition(".")[2],))
        if mask.path:
            file = self.plan.modality.open(mask.path, **mask.selection)
            if not is_whole_scan or not (file.chunked or Box.of(file.shape).size <= _SMALL_MASK_VOXELS):
                self.leave_out(section, "mask", ("path", "label", *FileKeys.model_fields))

    def leave_out(self, section: dict[str, Any], name: str, keys: tuple[str, ...]) -> None:
        for key in keys:
            if section.pop(key, None) and (dotted := f"{name}.{key}".lstrip(".")) not in self.left_out:
                self.left_out.append(dotted)

    def job_data(self) -> dict[str, Any]:
        """The job's sections, for the caller to change and give to `plan_for`."""
        return copy.deepcopy(self._data)

    def plan_for(self, data: dict[str, Any], box: Box, output: Location) -> JobPlan:
        spans = zip("zyx", self._window.start, box.start, box.stop, strict=True)
        given = data["input"] | {"crop": {a: [f"{o + i} vox", f"{o + j} vox"] for a, o, i, j in spans}}
        if (
            self.plan.job.input.padding == "auto"
        ):  # it looks for a frame around the slices, which a crop lacks
            given["padding"] = "none"
        document = Document(self.plan.document.name, data | {"input": given, "output": output.url})
        document.places = self.plan.document.places
        return _by_path(make_plan(check(document, output)))


def _by_path(plan: JobPlan) -> JobPlan:
    return replace(plan, inputs_by=By.PATH, replan=lambda folder: _by_path(plan.replan(folder)))
