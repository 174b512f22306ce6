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
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.samples import box_around
from fbdist.geometry.tiling import Tiling
from fbdist.job.load import LoadedJob
from fbdist.pipeline import JobPlan, make_plan
from fbdist.stages.tracking.stitch import ENDED
from fbdist.storage.tally import under
from fbdist.tuning.timing import Cost, cost_of, cost_of_copying, typical_blocks
from fbdist.tuning.trial import Trial

#: Starting Python, and drawing the report; and with workers, starting Ray and loading the kernels in them.
_OWN_SECONDS, _RAY_SECONDS = 2.5, 5.0
#: The part of its time for which a worker has a task, given enough of them.
_OCCUPANCY = 0.92
#: The most of a block that is timed, and a crop just large enough to load every kernel: (3D, 2D) sides.
_TIMED_SIDES, _WARM_UP_SIDES = (256, 2048), (66, 520)
_LEAST_SEEDS = 100
#: Stages that a crop lacks and that cost next to nothing. A pyramid's later pass reads a 4096th of its first.
_TRIFLING = re.compile(r"padding|pyramid_.*_\d+")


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
        stages, blocks = _measure(trial, Location.parse(name))

    def wall_seconds(count: int) -> float:
        total = sum(stage.seconds(max(1, count)) for stage in stages)
        return round(total + _OWN_SECONDS + _RAY_SECONDS * bool(count), 1)

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    known = {stage.name for stage in stages}
    unknown = [s.name for s in plan.stages if s.name not in known and not _TRIFLING.fullmatch(s.name)]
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


def _measure(trial: Trial, scratch: Location) -> tuple[list[StageForecast], int]:
    plan, flat = trial.plan, trial.plan.directions.block[0] == 1
    grid, reach = plan.directions.grid, plan.source.method.halo
    stride = three(round(a / b) for a, b in zip(grid.voxel_um, plan.grid.voxel_um, strict=True))
    block = Box.of(min(n, _TIMED_SIDES[flat]) for n in plan.directions.block).scaled(stride)
    blocks = typical_blocks(trial, block.scaled(trial.factor).shape)
    voxels = plan.grid.box.scaled(trial.factor).size

    def planned(box: Box) -> JobPlan:
        return trial.plan_for(_trial_job(trial, box, box.size / voxels), box, scratch / "trial")

    def run(box: Box) -> Cost:
        return cost_of(planned(box))

    side, fullest = _WARM_UP_SIDES[flat], blocks[0][0]
    middle = three((a + b) // 2 for a, b in zip(fullest.start, fullest.stop, strict=True))
    small = box_around(
        middle, Box.of((1 if flat else side, side, side)).scaled(trial.factor).shape, trial.scan.shape
    )
    run(small)
    base = run(small)

    busy: defaultdict[str, float] = defaultdict(float)
    stored: defaultdict[str, float] = defaultdict(float)
    tracked, preparing = _made_from_streamlines(plan), _preparing_maps(plan)
    for box, weight in blocks:
        cost, times, own = run(box), weight * voxels / box.size, _preparing_maps(planned(box))
        longer = _lengthening(plan, cost, box.coarsened(trial.factor).shape)
        for name in cost.stages:
            if name in preparing and name in own:
                busy[name] += weight * preparing[name] / own[name] * cost.busy[name]
                stored[name] += weight * preparing[name] / own[name] * cost.stored_bytes[name]
                continue
            scale = times * (longer if name in tracked else 1)
            # The small crop's time is mostly what any run costs, and is counted once.
            busy[name] += (
                scale * max(0, cost.busy[name] - base.busy[name]) / max(0.5, 1 - small.size / box.size)
            )
            stored[name] += scale * cost.stored_bytes[name]
    if len(blocks) > 1:  # a crop has no halo, which is read and filtered but not solved
        read = Tiling(grid.shape, plan.directions.block).voxels_read(reach) / grid.box.size
        busy["orientation" if "orientation" in busy else "fod"] *= math.sqrt(read)

    elsewhere = LoadedJob(plan.job.model_copy(update={"output": scratch / "copies"}), plan.document)
    for stage in make_plan(
        elsewhere
    ).stages:  # a crop of a file that is stored by rows costs out of proportion
        if stage.name.startswith("ingest") and stage.tasks > 1:
            busy[stage.name], stored[stage.name] = cost_of_copying(stage)
    fixed = {name: entry["seconds"] for name, entry in base.stages.items() if name not in preparing}
    measured = (stage for stage in plan.stages if stage.name in busy)
    return [
        StageForecast(s.name, busy[s.name], fixed.get(s.name, 0), _width(s), int(stored[s.name]))
        for s in measured
    ], len(blocks)


def _trial_job(trial: Trial, box: Box, fraction: float) -> dict[str, Any]:
    """The job without what names places outside a crop, and with its share of the seeds."""
    data, plan = trial.job_data(), trial.plan
    trial.leave_out(data, "", ("dmri", "atlas", "reference", "regions"))
    trial.leave_out(data.get("analysis") or {}, "analysis", ("compare", "connectivity"))
    if (tracking := plan.job.tracking) and plan.tracking:
        trial.leave_out(data["tracking"], "tracking", ("include", "exclude", "stop"))
        trial.leave_out(data["tracking"].get("seeds", {}), "tracking.seeds", ("mask",))
        count = plan.tracking.seeds.count() if tracking.seeds.points else tracking.seeds.count
        if count or not tracking.seeds.spacing:
            data["tracking"]["seeds"] = {"count": max(_LEAST_SEEDS, round((count or 0) * fraction))}
        if data["tracking"].pop("target", None):  # as if every seed were kept
            data["tracking"]["seeds"] = {"count": max(_LEAST_SEEDS, round((tracking.target or 0) * fraction))}
        if fraction < 1:  # streamlines that a crop cuts short would be long enough in the whole
            data["tracking"].pop("min_length", None)
    return data


def _preparing_maps(plan: JobPlan) -> dict[str, int]:
    """The size of each stage that prepares maps. Some take whole sections, whatever the crop."""
    findings = (item for stage in plan.stages if stage.replans for item in stage.writes)
    stages = () if plan.volume else plan.making([*plan.source.reads, *findings]).stages
    return {s.name: math.prod(s.tiling.shape) if isinstance(s, BlockStage) else s.tasks for s in stages}


def _made_from_streamlines(plan: JobPlan) -> set[str]:
    names: set[str] = set()
    written: set[Location] = set()
    for stage in plan.stages:
        if stage is plan.tracking or written.intersection(map(location_of, stage.reads)):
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
    rarer = sum(1 / plan.grid.shape[axis] for axis in axes) / sum(1 / crop[axis] for axis in axes)
    most_points = plan.tracking.steps.most + 1
    return max(
        1, min(1 / (1 - leaving + leaving * rarer), most_points * counts["streamlines"] / counts["points"])
    )


def _width(stage: Stage) -> float:
    try:
        return math.inf if stage.name == "tracking" else max(1, stage.tasks)
    except (OSError, FbdistError):  # its tasks are known only once earlier stages have run
        return math.inf
