"""Regions and labels from a file, at any resolution."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, ceil_div, three
from fbdist.geometry.grid import Grid
from fbdist.job.regions import Conditions
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.copying import chunked_volume
from fbdist.stages.ingest.placing import placed_grid
from fbdist.stages.regions.sampling import sample
from fbdist.storage.volume import Volume


@dataclass(frozen=True)
class Labels:
    """The values of a file, on any grid. They are zero beyond it."""

    volume: Volume
    #: Whether it covers the scan exactly, so that a cell that overhangs the scan takes its last voxel.
    extend: bool
    settings: None = None

    @property
    def reads(self) -> Sequence[Item]:
        return [self.volume]

    def on(self, grid: Grid, box: Box) -> NDArray[Any]:
        return sample(self.volume.grid, self.volume.read, self.volume.dtype, grid, box, self.extend)


@dataclass(frozen=True)
class FileRegion:
    labels: Labels
    #: The labels that count, or None for any but zero.
    settings: list[int] | None = None

    @property
    def reads(self) -> Sequence[Item]:
        return self.labels.reads

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        values = self.labels.on(grid, box)
        if self.settings is not None:
            return np.isin(values, self.settings)
        return np.abs(values) > 0 if values.dtype.kind == "f" else values != 0


def stage_name(key: str) -> str:
    """A job's key may hold any text, and a stage's name must be fit for a file."""
    if re.fullmatch(r"[a-z0-9]+(\.[a-z0-9]+){0,8}", key) and len(key) < 60:
        return "region_" + key.replace(".", "_")
    readable = re.sub(r"[^a-z0-9]+", "_", key.lower())[:60]
    return f"region_{readable}_{hashlib.sha256(key.encode(errors='replace')).hexdigest()[:6]}"


def plan_labels(draft: Draft, spec: Conditions, key: str) -> Labels:
    """The values of a region's `path`. Regions that take different labels of one file share its copy."""

    def plan() -> Labels:
        scan = draft.modality.open(spec.path, **spec.selection)
        grid, covers = _place(draft, scan, spec, key)
        return Labels(chunked_volume(draft, f"work/{stage_name(key)}", scan, grid), covers)

    return draft.once(("labels", spec.path, str(spec.selection), spec.voxel_size), plan)


def _place(draft: Draft, scan: Scan, spec: Conditions, key: str) -> tuple[Grid, bool]:
    """The file's grid, and whether it is the scan's extent exactly."""
    whole = draft.whole_grid or draft.grid
    alike = next((grid for grid in (whole, draft.grid) if grid.shape == scan.shape), None)
    stated = scan.stated
    # Tools save a mask with a default voxel size or at the origin; that does not move it off the scan.
    if alike and not spec.voxel_size and not (stated and scan.anchored and _is_turned(stated, alike)):
        return alike, True
    if stated is None and spec.voxel_size is None:
        factor = three(max(1, round(n / m)) for n, m in zip(whole.shape, scan.shape, strict=True))
        is_reduced = all(
            m in (n // f, ceil_div(n, f)) for n, m, f in zip(whole.shape, scan.shape, factor, strict=True)
        )
        if not is_reduced or factor[1] != factor[2] or factor[0] not in (1, factor[1]) or max(factor) == 1:
            raise draft.error(
                key,
                f"{scan.location} has shape {scan.shape} and no voxel size, and the scan {whole.shape}. "
                "Give it the scan's shape, or add voxel_size beside its path.",
            )
        draft.warnings.append(
            f"{scan.location} has no voxel size; it is taken as the scan reduced by {factor}."
        )
        return replace(whole.coarsened(factor), shape=scan.shape), True
    grid = placed_grid(draft, scan, spec.voxel_size, key)
    if not scan.anchored:  # It shares the scan's first corner.
        axes = zip(whole.origin_um, whole.voxel_um, grid.voxel_um, strict=True)
        grid = replace(
            grid, origin_um=three(o + (own - d) / 2 for o, d, own in axes), rotation=whole.rotation
        )
    if scan.shape[0] == 1 == whole.shape[0]:  # Two single images share their plane, whatever z they state.
        grid = replace(grid, origin_um=(whole.origin_um[0], *grid.origin_um[1:]))
    if not _overlaps(grid, whole):
        raise draft.error(
            key, f"{scan.location} lies wholly outside the scan. Check its voxel size and origin."
        )
    return grid, False


def _is_turned(stated: Grid, alike: Grid) -> bool:
    """Whether it has the scan's voxels and place, along axes that run another way."""
    same_voxels = np.allclose(sorted(stated.voxel_um), sorted(alike.voxel_um), rtol=1e-3, atol=0)
    middles = [grid.affine_mm @ [*((n - 1) / 2 for n in grid.shape[::-1]), 1] for grid in (stated, alike)]
    same_place = np.allclose(middles[0], middles[1], rtol=0, atol=max(alike.voxel_um) / 1000)
    return same_voxels and same_place and not np.allclose(stated.rotation, alike.rotation, atol=1e-3)


def _overlaps(grid: Grid, whole: Grid) -> bool:
    corners = np.array(np.meshgrid(*([-0.5, n - 0.5] for n in grid.shape[::-1]), [1.0])).reshape(4, -1)
    index = (np.linalg.inv(whole.affine_mm) @ grid.affine_mm @ corners)[:3]
    return bool(((index.max(axis=1) > -0.5) & (index.min(axis=1) < np.array(whole.shape[::-1]) - 0.5)).all())
