"""From the cost of a few blocks to that of the whole run."""

import math
import re
import resource
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from fbdist.engine.plan import worker_bytes
from fbdist.engine.stage import BlockStage, Stage, location_of
from fbdist.errors import FbdistError
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.geometry.samples import box_around
from fbdist.geometry.tiling import Tiling
from fbdist.job.load import LoadedJob
from fbdist.pipeline import JobPlan, make_plan
from fbdist.stages.export.files import ExportImage, ExportStreamlines
from fbdist.stages.ingest.copying import Ingest
from fbdist.stages.tracking.stage import Track
from fbdist.stages.tracking.stitch import ENDED
from fbdist.storage.streamlines import BATCH_SEEDS
from fbdist.storage.tally import under
from fbdist.tuning.sizes import census_of, output_bytes, seeds_of
from fbdist.tuning.timing import Cost, cost_of, cost_of_copying, typical_blocks
from fbdist.tuning.trial import Trial

#: Starting Python, and drawing the report; and with workers, starting Ray and loading the kernels in them.
_OWN_SECONDS, _RAY_SECONDS = 2.5, 5.0
#: The part of its time for which a worker has a task, given enough of them.
_OCCUPANCY = 0.92
#: The most of a block that is timed, and a crop just large enough to load every kernel: (3D, 2D) sides.
_TIMED_SIDES, _WARM_UP_SIDES = (256, 2048), (66, 520)
_WARM_UP_SEEDS, _LEAST_SEEDS, _MOST_SEEDS = 30, 1000, 2 * BATCH_SEEDS
#: What tracking costs across blocks over that within one: particles are handed over, and the field reread.
_HANDING_OVER = 1.35
#: Stages whose work does not grow with the length of the streamlines.
_BY_STREAMLINE = ("export_csv", "bundle_statistics")
#: Stages that a crop lacks and that cost next to nothing. A pyramid's later pass reads a 4096th of its first.
_TRIFLING = re.compile(r"padding|pyramid_(fod|fod_peaks|.*_\d+)")


@dataclass(frozen=True)
class StageForecast:
    name: str
    #: Of all its tasks together, on one worker.
    busy_seconds: float
    #: What it takes however small the scan.
    fixed_seconds: float
    #: The most workers that it can use.
    width: float
    stored_bytes: int

    def seconds(self, workers: int) -> float:
        sharing = min(workers, self.width)
        return self.fixed_seconds + self.busy_seconds / (sharing * _OCCUPANCY if sharing > 1 else 1)


def forecast(plan: JobPlan, workers: int) -> dict[str, Any]:
    """As JSON. With no workers, the run is in one process."""
    trial = Trial(plan)
    with tempfile.TemporaryDirectory(prefix="fbdist-measure-") as name:
        stages, blocks = _measure(trial, Location.parse(name), workers > 0)

    def wall_seconds(count: int) -> float:
        total = sum(stage.seconds(max(1, count)) for stage in stages)
        return round(total + _OWN_SECONDS + _RAY_SECONDS * bool(count), 1)

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    known = {stage.name for stage in stages}
    # All the seeds of a target count under `tracking`.
    rest = (s for s in plan.stages if s.name not in known and not isinstance(s, Track))
    unknown = [s.name for s in rest if not _TRIFLING.fullmatch(s.name)]
    return {
        "blocks_timed": blocks,
        "workers": workers,
        "seconds": wall_seconds(workers),
        "seconds_by_workers": {str(n): wall_seconds(n) for n in sorted({workers, 1, 4, 16, 64, 256})},
        "memory_bytes": max(1, workers) * max(worker_bytes(stage.task_bytes) for stage in plan.stages),
        "trial_memory_bytes": peak,
        "storage_bytes": sum(stage.stored_bytes for stage in stages),
        "stages": {
            stage.name: {
                "seconds": round(stage.seconds(max(1, workers)), 2),
                "storage_bytes": stage.stored_bytes,
            }
            for stage in stages
        },
        "not_measured": unknown,
        "left_out": trial.left_out,
    }


def _measure(trial: Trial, scratch: Location, overlaps: bool) -> tuple[list[StageForecast], int]:
    plan, flat = trial.plan, trial.plan.directions.block[0] == 1
    grid, reach = plan.directions.grid, plan.source.method.halo
    block = Box.of(min(n, _TIMED_SIDES[flat]) for n in plan.directions.block).scaled(
        grid.stride_over(plan.grid)
    )
    blocks = typical_blocks(trial, block.scaled(trial.factor).shape)
    voxels, real = plan.grid.box.scaled(trial.factor).size, {stage.name: stage for stage in plan.stages}
    masked = _masked(plan)

    def planned(box: Box, seeds: int | None = None) -> JobPlan:
        share = seeds or round(seeds_of(plan) * box.size / max(box.size, voxels * masked))
        least = seeds or min(seeds_of(plan), _LEAST_SEEDS)
        data = _trial_job(trial, max(share, least), is_whole=box.size == voxels)
        return trial.plan_for(data, box, scratch / "trial")

    side, fullest = _WARM_UP_SIDES[flat], blocks[0][0]
    middle = three((a + b) // 2 for a, b in zip(fullest.start, fullest.stop, strict=True))
    small = box_around(
        middle, Box.of((1 if flat else side, side, side)).scaled(trial.factor).shape, trial.scan.shape
    )
    # The first run loads what each stage needs, as a real one does. The second costs what any crop costs.
    first, base = (cost_of(planned(small, _WARM_UP_SEEDS), overlaps) for _ in range(2))

    busy: defaultdict[str, float] = defaultdict(float)
    stored: defaultdict[str, float] = defaultdict(float)
    tracked, preparing = _made_from_streamlines(plan), _preparing_maps(plan)
    images = {name: _export_bytes(plan, stage) for name, stage in real.items()}
    costs = [cost_of(planned(box), overlaps, images) for box, _ in blocks]
    fibre = [
        w * cost.count("seeds", "candidates") / box.size for cost, (box, w) in zip(costs, blocks, strict=True)
    ]
    for cost, (box, weight), candidates in zip(costs, blocks, fibre, strict=True):
        times, own = weight * voxels / box.size, _preparing_maps(planned(box))
        seeds = _seeds_like(plan, candidates * voxels * masked, candidates / (sum(fibre) or 1), weight)
        lines = seeds / max(1, cost.count("tracking", "seeds"))
        longer = _lengthening(plan, cost, box.coarsened(trial.factor).shape)
        for name in cost.stages.keys() & real.keys():
            stage, extra = real[name], max(0, cost.busy[name] - base.busy[name])
            if name in preparing and name in own:
                times_as_much = weight * preparing[name] / own[name]
                seconds, size = times_as_much * cost.busy[name], times_as_much * cost.stored_bytes[name]
            elif stage.only_samples:
                seconds, size = weight * extra, weight * cost.stored_bytes[name]
            elif name in cost.exporting:
                seconds, size = (weight * images[name] * each for each in cost.exporting[name])
            elif name in _BY_STREAMLINE:
                # Most of a crop's time is fixed, and a small difference in that is noise.
                seconds, size = lines * max(0, extra - base.busy[name] / 2), lines * cost.stored_bytes[name]
                size = size if isinstance(stage, ExportStreamlines) else weight * cost.stored_bytes[name]
            elif name in tracked and not stage.layers_written:
                points = base.count("tracking", "points") / max(1, cost.count("tracking", "points"))
                seconds, size = (
                    lines * longer * each for each in (extra / max(0.5, 1 - points), cost.stored_bytes[name])
                )
            else:
                share = stage.share
                seconds = times * share * extra / max(0.5, 1 - small.size / box.size)
                size = times * (masked if share < 1 else 1) * cost.stored_bytes[name]
            busy[name], stored[name] = busy[name] + seconds, stored[name] + size
    if len(blocks) > 1:  # a crop has no halo, which is read and filtered but not solved
        read = Tiling(grid.shape, plan.directions.block).voxels_read(reach) / grid.box.size
        busy["orientation" if "orientation" in busy else "fod"] *= math.sqrt(read)
        if "tracking" in busy:
            busy["tracking"] *= _HANDING_OVER

    elsewhere = LoadedJob(plan.job.model_copy(update={"output": scratch / "copies"}), plan.document)
    for stage in make_plan(elsewhere).stages:
        # A crop of a file that is stored by rows costs out of proportion.
        if isinstance(stage, Ingest) and stage.tasks > 1:
            busy[stage.name], stored[stage.name] = cost_of_copying(stage)
    fixed = {
        name: entry["seconds"] - first.compiling[name]
        for name, entry in first.stages.items()
        if name not in preparing
    }
    measured = (stage for stage in plan.stages if stage.name in busy)
    return [
        StageForecast(s.name, busy[s.name], fixed.get(s.name, 0), _width(plan, s), int(stored[s.name]))
        for s in measured
    ], len(blocks)


def _trial_job(trial: Trial, seeds: int, is_whole: bool) -> dict[str, Any]:
    """The job without what names places outside a crop, and with so many seeds, or fewer."""
    data, plan = trial.job_data(), trial.plan
    trial.leave_out(data, "", ("dmri", "atlas", "reference", "regions"))
    trial.leave_out(data.get("analysis") or {}, "analysis", ("compare", "connectivity", "profiles"))
    if (tracking := plan.job.tracking) and plan.tracking:
        trial.leave_out(data["tracking"], "tracking", tuple(key.split(".")[1] for key in tracking.regions))
        trial.leave_out(data["tracking"].get("seeds", {}), "tracking.seeds", ("mask",))
        data["tracking"].pop("target", None)  # as if every seed were kept
        data["tracking"]["seeds"] = {"count": max(1, min(seeds, _MOST_SEEDS))}
        if not is_whole:  # streamlines that a crop cuts short would be long enough in the whole
            data["tracking"].pop("min_length", None)
    return data


def _seeds_like(plan: JobPlan, voxels: float, share: float, weight: float) -> float:
    """The run's seeds in the blocks that a trial stands for, which hold these voxels and share of fibre."""
    if not (tracking := plan.job.tracking) or not (census := census_of(plan)):
        return weight * seeds_of(plan)
    if tracking.seeds.count or tracking.target:
        return share * seeds_of(plan)
    return seeds_of(plan) * voxels / max(1, _masked(plan) * census.fibre.grid.box.size)


def _masked(plan: JobPlan) -> float:
    """The share of the scan that the mask may hold."""
    return (plan.extent or plan.grid.box).size / plan.grid.box.size


def _export_bytes(plan: JobPlan, stage: Stage) -> int:
    return output_bytes(plan, stage) if isinstance(stage, ExportImage) else 0


def _preparing_maps(plan: JobPlan) -> dict[str, int]:
    """The size of each stage that prepares maps. Some take whole sections, whatever the crop."""
    findings = (item for stage in plan.stages if stage.replans for item in stage.writes)
    stages = () if plan.volume else plan.making([*plan.source.reads, *findings]).stages
    return {s.name: math.prod(s.tiling.shape) if isinstance(s, BlockStage) else s.tasks for s in stages}


def _made_from_streamlines(plan: JobPlan) -> set[str]:
    names: set[str] = set()
    written: set[Location] = set()
    for stage in plan.stages:
        if isinstance(stage, Track) or written.intersection(map(location_of, stage.reads)):
            names.add(stage.name)
            written.update(map(location_of, stage.writes))
    return names


def _lengthening(plan: JobPlan, cost: Cost, crop: Shape) -> float:
    """How many times longer streamlines are in the whole scan than in a crop.

    They end in tissue as often per step in both, and leave the volume in proportion to its surface per voxel.
    """
    counts = cost.stages.get("tracking", {}).get("counts", {})
    if not (plan.tracking and counts.get("points")):
        return 1
    ended, axes = under(counts, ENDED), [axis for axis in range(3) if crop[axis] > 1]
    leaving = sum(count for reason, count in ended.items() if "left" in reason) / sum(ended.values())
    shape = (plan.extent or plan.grid.box).shape
    rarer = sum(1 / max(1, shape[axis]) for axis in axes) / sum(1 / crop[axis] for axis in axes)
    most_points = plan.tracking.steps.most + 1
    return max(
        1, min(1 / (1 - leaving + leaving * rarer), most_points * counts["streamlines"] / counts["points"])
    )


def _width(plan: JobPlan, stage: Stage) -> float:
    if isinstance(stage, Track) or stage is plan.tracking:
        return math.inf
    if isinstance(stage, BlockStage):
        return stage.worked.coarsened(stage.task_tiling.block).size
    try:
        return max(1, stage.tasks)
    except (OSError, FbdistError, ValueError):  # it has a task for each batch of streamlines yet to be made
        return max(1, ceil_div(seeds_of(plan), BATCH_SEEDS))
