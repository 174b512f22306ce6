"""Refusing an empty region, or a label that does not exist, before the long stages begin."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fbdist.engine.stage import BlockStage, InOrder, MarkDone, Stage
from fbdist.geometry.box import Box
from fbdist.geometry.extents import hull
from fbdist.job.regions import Conditions
from fbdist.runtime.protocol import Task
from fbdist.stages.draft import Draft
from fbdist.stages.regions.extent import extent_of
from fbdist.stages.regions.files import plan_file_region
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.regions.shapes import BoxRegion
from fbdist.stages.sources import Region
from fbdist.storage.tally import Tally

_FOUND = "max found"


class CheckRegions(BlockStage):
    """`wanted` holds regions that must have a voxel, by their key in the job and what to say if not."""

    name, may_refuse = "check_regions", True
    only_samples = True

    def __init__(self, draft: Draft, wanted: dict[tuple[str, str], Region]) -> None:
        self.grid, self.regions = draft.grid, list(wanted.values())
        self.errors = [draft.error(*complaint) for complaint in wanted]
        self.reads = [item for region in self.regions for item in region.reads]
        self.settings = [self.grid.to_json(), [region.settings for region in self.regions]]
        self.tiling = draft.tiling(self.grid.shape, lambda block: 24 * Box.of(block).size)
        self.task_bytes = 24 * self.tiling[0].size
        self.boxes = [extent_of(region, self.grid) for region in self.regions]
        #: A box holds a voxel if its extent does.
        self.known = [
            isinstance(r, BoxRegion) and b.size > 0 for r, b in zip(self.regions, self.boxes, strict=True)
        ]
        self.extent = hull(box for box, known in zip(self.boxes, self.known, strict=True) if not known)

    def schedule(self, missing: Iterable[int], mark_done: MarkDone) -> InOrder:
        return _UntilFound(self, missing, mark_done)

    def process_block(self, box: Box) -> Tally:
        each = zip(self.regions, map(box.clipped, self.boxes), self.known, strict=True)
        found = [known or (part.size and region.on(self.grid, part).any()) for region, part, known in each]
        return {_FOUND: np.array(found, np.int64)}

    def finish(self, tally: Tally) -> None:
        for error, found in zip(self.errors, tally[_FOUND], strict=True):
            if not found:
                raise error


class _UntilFound(InOrder):
    """Once every region has been seen, the other blocks are done without a look."""

    def __init__(self, stage: Stage, missing: Iterable[int], mark_done: MarkDone) -> None:
        super().__init__(stage, missing, mark_done)
        self._found = np.zeros(1, np.int64)

    def next_task(self, worker: int) -> Task | None:
        while (task := super().next_task(worker)) and self._found.all():
            super().complete(task, None)
        return task

    def complete(self, task: Task, result: Any) -> None:
        super().complete(task, result)
        self._found = self._found | (result or {})[_FOUND]


def plan_region_checks(draft: Draft) -> None:
    """Once, as early as it can be: an atlas may have to wait for a map to be registered on."""
    atlas = draft.job.atlas
    if not atlas or atlas.image or draft.volume or {"mask", "density"} & draft.maps.keys():
        draft.once("region checks", lambda: _plan_checks(draft))


def _plan_checks(draft: Draft) -> None:
    job, wanted = draft.job, dict[tuple[str, str], Region]()
    specs: dict[str, Conditions] = {f"regions.{name}": spec for name, spec in job.regions.items()}
    specs |= job.orientation.regions
    if job.tracking:
        specs |= job.tracking.regions
        if job.tracking.seeds.mask:
            specs["tracking.seeds.mask"] = job.tracking.seeds.mask
    labelled = specs | {"mask": job.mask}
    if job.analysis and job.analysis.connectivity:
        labelled["analysis.connectivity"] = job.analysis.connectivity
    for key, spec in (part for pair in labelled.items() for part in _with_parts(*pair)):
        for label in spec.label or []:
            message = f"{spec.path} has no label {label} within the scan. Give one that it holds."
            wanted[f"{key}.label", message] = plan_file_region(
                draft, spec.model_copy(update={"label": [label]}), f"{key}.path"
            )
        for name in spec.structure or []:
            message = f'the scan has no voxel of "{name}". Give a structure that it holds.'
            one = spec.model_copy(update={"structure": [name]})
            wanted[f"{key}.structure", message] = draft.anatomy(f"{key}.structure").region(one, key)
    for key, spec in specs.items():
        wanted[key, "is empty: no voxel of the scan lies in it. Correct or remove it."] = plan_region(
            draft, spec, key
        )
    if wanted:
        draft.add(CheckRegions(draft, wanted))


def _with_parts(key: str, spec: Conditions) -> Iterator[tuple[str, Conditions]]:
    yield key, spec
    for n, member in enumerate(spec.union or []):
        yield from _with_parts(f"{key}.union.{n}", member)
    if spec.minus:
        yield from _with_parts(f"{key}.minus", spec.minus)
