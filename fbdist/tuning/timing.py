"""Choosing a few typical blocks of a scan, and timing a job's stages on them."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fbdist.engine.runner import run_plan
from fbdist.engine.stage import Stage, location_of
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.samples import random_boxes
from fbdist.geometry.tiling import Tiling
from fbdist.pipeline import JobPlan
from fbdist.runtime import compiling
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress
from fbdist.runtime.protocol import TASKS_PER_WORKER, Remaining, Schedule, Work
from fbdist.stages.export.files import ExportImage
from fbdist.stages.export.images import voxel_bytes_in, write_image
from fbdist.storage.folder import ResultFolder
from fbdist.tuning.probes import Probe
from fbdist.tuning.trial import Trial

_PROBED_BLOCKS, _TIMED_BLOCKS = 64, 3
_EXPORTED_BYTES = 2**24


@dataclass
class Cost:
    """By stage."""

    #: The seconds for which its tasks keep a worker busy.
    busy: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    stored_bytes: Counter[str] = field(default_factory=Counter)
    #: Its entry in `run.json`.
    stages: dict[str, Any] = field(default_factory=dict)
    #: The seconds of that which went into compiling.
    compiling: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    #: For an exported image: seconds and stored bytes, for each byte before compression.
    exporting: dict[str, tuple[float, float]] = field(default_factory=dict)

    def count(self, stage: str, key: str) -> int:
        return int(self.stages.get(stage, {}).get("counts", {}).get(key, 0))


def busy_seconds(began: tuple[float, float], overlaps: bool = True) -> float:
    """Since `clocks()`. A worker computes for one task while another waits for storage.

    A run in one process `overlaps` nothing, and goes just as the trial does.
    """
    cpu, wall = np.subtract(clocks(), began).tolist()
    return max(cpu, wall / TASKS_PER_WORKER) if overlaps else wall


def clocks() -> tuple[float, float]:
    return time.process_time(), time.perf_counter()


class _TimingPool(InlinePool):
    def __init__(self, cost: Cost, overlaps: bool) -> None:
        self._cost, self._overlaps = cost, overlaps

    def run(self, work: Work, schedule: Schedule, remaining: Remaining | None = None) -> None:
        began, name, moments = clocks(), getattr(work, "name", ""), list[float]()
        with compiling.noticed(lambda: moments.append(time.perf_counter())):
            super().run(work, schedule, remaining)
        self._cost.busy[name] += busy_seconds(began, self._overlaps)
        self._cost.compiling[name] += sum(moments[1::2]) - sum(moments[::2])


def stored_bytes(location: Location) -> int:
    """Without Zarr's metadata, which does not grow with the scan."""
    entry = location.stat()
    if entry is None or not entry.is_dir:
        return entry.size if entry else 0
    return sum(file.size for file in location.walk() if not file.name.endswith("zarr.json"))


def cost_of(plan: JobPlan, overlaps: bool, images: Mapping[str, int] | None = None) -> Cost:
    """Run a plan, and delete its result. `images` has the real size of exported ones, by stage."""
    cost = Cost()
    cost.stages = run_plan(plan, _TimingPool(cost, overlaps), Progress())["stages"]
    for stage in plan.stages:
        if isinstance(stage, ExportImage) and images and images.get(stage.name):
            cost.exporting[stage.name] = _cost_of_exporting(stage, images[stage.name], plan.folder)
    for stage in reversed(plan.stages):  # later stages first, as a pyramid lies inside its layer
        for location in map(location_of, stage.writes):
            cost.stored_bytes[stage.name] += stored_bytes(location)
            location.delete()
    plan.folder.location.delete()
    return cost


def _cost_of_exporting(stage: ExportImage, real_bytes: int, folder: ResultFolder) -> tuple[float, float]:
    """A crop's map of cells is too small to time, so a larger one is made of its cells in random order."""
    layer, each = stage.layer, voxel_bytes_in(stage.target, stage.layer, stage.rgb)
    voxels = min(real_bytes, _EXPORTED_BYTES) // each
    depth, rows, columns = layer.grid.shape
    if layer.grid.box.size >= voxels / 2:
        box = Box.of((min(depth, max(layer.stored_chunk[0], voxels // (rows * columns))), rows, columns))
    else:
        box = Box.of((1, *[round(voxels**0.5)] * 2) if depth == 1 else [round(voxels ** (1 / 3))] * 3)
        cells = layer.read(layer.grid.box).reshape(-1, layer.grid.box.size)
        picked = cells.take(np.random.default_rng(0).integers(0, cells.shape[1], box.size), 1)
        layer = folder.layer(f"work/{stage.name}", replace(layer.grid, shape=box.shape), layer.encoding)
        layer.create(box.shape)
        layer.write(box, picked.reshape((-1,) * bool(layer.encoding.channels) + box.shape))
    began, target = clocks(), folder / f"work/{stage.target.name}"
    write_image(layer, target, box, stage.rgb)
    return (clocks()[1] - began[1]) / (box.size * each), stored_bytes(target) / (box.size * each)


def cost_of_copying(stage: Stage) -> tuple[float, int]:
    """The busy seconds and stored bytes of a stage that reads only inputs, from one of its own tasks."""
    stage.prepare()
    stage.create()
    began = clocks()
    stage.process(stage.tasks // 2)
    seconds = busy_seconds(began)
    return stage.tasks * seconds, stage.tasks * sum(stored_bytes(location_of(item)) for item in stage.writes)


def typical_blocks(trial: Trial, block: Shape) -> list[tuple[Box, float]]:
    """Blocks, the fullest first, each with the fraction of the mask's extent that it stands for."""
    tiling = Tiling(trial.extent.shape, block)
    if len(tiling) <= _TIMED_BLOCKS:
        return [(trial.extent, 1.0)]
    probed = _PROBED_BLOCKS if trial.scan.chunked else _PROBED_BLOCKS // 4
    boxes = random_boxes(trial.extent, block, probed)
    shares, sizes = np.array([_share(trial, box) for box in boxes]), np.array([box.size for box in boxes])
    order = np.argsort(-shares, kind="stable")
    # Empty blocks are skipped and cost next to nothing, so they are a group of their own.
    full, empty = order[shares[order] > 0], order[shares[order] == 0]
    groups = [g for g in (*np.array_split(full, _TIMED_BLOCKS - bool(len(empty))), empty) if len(g)]
    chosen = []
    for group in groups:
        large = group[sizes[group] >= sizes[group].max() / 2]
        typical = large[np.abs(shares[large] - np.average(shares[group], weights=sizes[group])).argmin()]
        chosen.append((boxes[typical], float(sizes[group].sum() / sizes.sum())))
    return chosen


def _share(trial: Trial, box: Box) -> float:
    """How much of two slices of a block passes the limits on intensity."""
    depths = {box.start[0] + box.shape[0] * quarter // 4 for quarter in (1, 3)}
    planes = (Box((k, *box.start[1:]), (k + 1, *box.stop[1:])) for k in depths)
    return float(np.mean([Probe(plane, trial.scan.read(plane)).share(*trial.limits) for plane in planes]))
