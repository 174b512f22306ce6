"""How much each stage stores, before compression and without reading a voxel, and what is too much."""

import math
from collections.abc import Iterator

from fbdist.engine.stage import BlockStage, Stage
from fbdist.engine.together import Together
from fbdist.geometry.box import Box
from fbdist.pipeline import JobPlan
from fbdist.stages.analysis.density import TrackDensity
from fbdist.stages.export.files import ExportImage, ExportStreamlines
from fbdist.stages.export.images import voxel_bytes_in
from fbdist.stages.pyramids import Reduce
from fbdist.stages.tracking.seeds import Census, FieldSeeds, SeedSource
from fbdist.stages.tracking.stage import Track
from fbdist.stages.tracking.target import Round
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.values import StreamlineValues
from fbdist.words import format_bytes

_POINT_BYTES, _VALUE_BYTES, _FIELD_BYTES = 12, 4, 10
#: Viewers hold an exported file whole.
_MOST_IMAGE_BYTES, _MOST_TRACTOGRAM_BYTES = 2**32, 2**35
#: A result is absurd if it is larger than this, and so many times the scan.
_LARGE_BYTES, _MOST_TIMES_THE_SCAN = 2**39, 3


def census_of(plan: JobPlan) -> Census | None:
    return (
        plan.tracking.seeds.census if plan.tracking and isinstance(plan.tracking.seeds, FieldSeeds) else None
    )


def seeds_of(plan: JobPlan) -> int:
    """If all that the mask may hold is fibre."""
    if not (tracking := plan.job.tracking) or not plan.tracking:
        return 0
    return tracking.target or _most_seeds(plan.tracking.seeds)


def _most_seeds(seeds: SeedSource) -> int:
    if not isinstance(seeds, FieldSeeds):
        return seeds.count()
    return seeds.wanted or math.ceil(seeds.census.extent.size / math.prod(seeds.census.lattice.spacing_vox))


def _contents(plan: JobPlan, store: StreamlineStore) -> tuple[int, int]:
    """Its streamlines and their points, if each runs half way across the mask."""
    writer = next((s for s in plan.stages if isinstance(s, Track) and s.store is store), None)
    if writer and writer is not plan.tracking and not isinstance(writer, Round):  # in another image
        lines = _most_seeds(writer.seeds)
        return lines, lines * (min(writer.steps.most, max(writer.field.grid.shape)) + 1)
    if not (tracking := plan.job.tracking) or not plan.tracking or store.name.startswith("centroids"):
        return 0, 0
    across_um = max(plan.grid.cropped(plan.extent or plan.grid.box).extent_um)
    steps = min(plan.tracking.steps.most, round(across_um / 2 / tracking.step.um(plan.grid)))
    return seeds_of(plan), seeds_of(plan) * (steps + 1)


def _filled(plan: JobPlan, layer: Layer) -> Box:
    """Track density follows the streamlines, which follow the mask."""
    writer = next((s for s in plan.stages if isinstance(s, TrackDensity) and s.layer is layer), None)
    return (writer and writer.extent) or layer.filled


def exported_box(plan: JobPlan, stage: ExportImage) -> Box:
    return _filled(plan, stage.layer) if isinstance(stage.part, StreamlineStore) else stage.box


def output_bytes(plan: JobPlan, stage: Stage) -> int:
    """Summaries, such as tables by region, figures and centroids, count for nothing."""
    if isinstance(stage, Together):
        return sum(output_bytes(plan, part) for part in stage.parts)
    if isinstance(stage, Reduce):
        share = _filled(plan, stage.layer).size / stage.layer.grid.box.size
        return round(share * sum(target.nbytes for target in stage.targets))
    if isinstance(stage, ExportImage):
        return exported_box(plan, stage).size * voxel_bytes_in(stage.target, stage.layer, stage.rgb)
    if isinstance(stage, ExportStreamlines):
        values, is_table = sum(len(each.names) for each in stage.values), stage.format == "csv"
        each = (1 + values) * _FIELD_BYTES if is_table else values * _VALUE_BYTES
        lines, points = _contents(plan, stage.store)
        return lines * each + (not is_table) * _POINT_BYTES * (lines + points)
    total = sum(_filled(plan, layer).size * layer.encoding.voxel_bytes for layer in stage.layers_written)
    for item in stage.writes:
        if isinstance(item, StreamlineStore):
            total += _contents(plan, item)[1] * _POINT_BYTES
        elif isinstance(item, StreamlineValues):
            total += _contents(plan, item.store)[0] * len(item.names) * _VALUE_BYTES
    return total


def excesses(plan: JobPlan) -> Iterator[str]:
    """Warnings."""
    sizes = {stage: output_bytes(plan, stage) for stage in plan.stages}
    for kind, most, remedy in (
        (ExportImage, _MOST_IMAGE_BYTES, "look with fbdist view, or take a part with fbdist export"),
        (ExportStreamlines, _MOST_TRACTOGRAM_BYTES, "give fewer seeds, or set tracking.compression"),
    ):
        if large := [s for s in plan.stages if isinstance(s, kind) and sizes[s] > most]:
            listed = ", ".join(f"{s.target.name} ({format_bytes(sizes[s])})" for s in large)
            yield (
                f"exports: too large for a viewer to open, and each written by one worker alone: {listed}. "
                f"Remove the format from exports, and {remedy}."
            )
    stored = {s: size for s, size in sizes.items() if not isinstance(s, ExportImage | ExportStreamlines)}
    scan = plan.grid.box.size * (plan.volume.dtype.itemsize if plan.volume else 4)
    if (total := sum(stored.values())) > max(_LARGE_BYTES, _MOST_TIMES_THE_SCAN * scan):
        largest = max(stored, key=stored.__getitem__)
        remedy = "Check that the store has room for it."
        if largest.name == "orientation" and plan.job.orientation.could_be_sparser:
            remedy = "Set orientation.stride to auto, or fod.only."
        elif largest.name.startswith("tracking"):
            remedy = "Give tracking.seeds a count."
        yield (
            f"The result would take {format_bytes(total)} before compression, {total / scan:,.0f} times the "
            f"scan, with {format_bytes(stored[largest])} from {largest.name}. {remedy}"
        )
    whole = [
        stage.name
        for stage in plan.stages
        if isinstance(stage, BlockStage) and stage.share == 1 and len(stage.tiling) > 512
    ]
    if plan.window and whole:
        yield (
            f"The mask holds a small part of the scan, but all of the scan goes into {', '.join(whole)}. "
            "To work on that part alone, give input.crop."
        )
