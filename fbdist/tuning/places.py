"""Where a preview looks: at a point that the user gives, or at a named region. Points are (z, y, x) in µm."""

import re

import numpy as np

from fbdist.engine.reuse import Holdings
from fbdist.errors import InputError
from fbdist.geometry.box import Box, Triple, three
from fbdist.geometry.grid import Grid
from fbdist.job.load import LoadedJob
from fbdist.job.places import Point
from fbdist.job.regions import RegionSpec
from fbdist.job.section import suggestion
from fbdist.job.units import Length, parse_length
from fbdist.pipeline import JobPlan, begin
from fbdist.reference.atlas.codes import StoreStructures
from fbdist.reference.atlas.regions import region_named, region_of
from fbdist.reference.atlas.stored import StoredAnatomy
from fbdist.stages.regions.files import plan_labels

#: The most of a region's file that is searched.
_MOST_SLICES, _MOST_VOXELS = 64, 2**28


def parse_lengths(flag: str, text: str) -> list[Length]:
    try:
        return [parse_length(part) for part in re.split(r"(?<=[^\d\s])\s*,|,\s+", text)]
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def _at_index(grid: Grid, index_zyx: Triple) -> Triple:
    return three(grid.points_um(index_zyx[::-1]).tolist()[::-1])


def given_point(grid: Grid, lengths: list[Length]) -> Triple:
    if len(lengths) != 3:
        raise InputError('--at: give z, y and x, as in "1.2 mm, 800 um, 300 vox".')
    index = Point.model_validate(dict(zip("zyx", map(str, lengths), strict=True))).index(grid)
    if not all(-0.5 <= i <= n - 0.5 for i, n in zip(index, grid.shape, strict=True)):
        ends = zip("zyx", grid.origin_um, _at_index(grid, three(n - 1 for n in grid.shape)), strict=True)
        spans = ", ".join(f"{axis} {low:g} to {high:g}" for axis, low, high in ends)
        raise InputError(f"--at: lies outside the scan, which spans {spans} um. Give z, y, x in that order.")
    return _at_index(grid, index)


def region_middle(plan: JobPlan, name: str) -> Triple:
    regions = plan.job.regions
    if name not in regions and plan.job.atlas:
        return _within_structure(plan, name, None)
    if name not in regions:
        remedy = suggestion(name, list(regions)) if regions else "Define it under regions, or use --at."
        raise InputError(f'--region: the job has no region "{name}". {remedy}')
    spec, grid = regions[name], plan.grid
    if spec.sphere:
        return _at_index(grid, spec.sphere.centre.index(grid))
    if spec.box:
        box = spec.box.voxels(grid)
        return _at_index(grid, three((a + b) // 2 for a, b in zip(box.start, box.stop, strict=True)))
    if spec.path and (found := _within_file(plan, spec, f"regions.{name}.path")):
        return found
    if spec.structure or spec.hemisphere:
        return _within_structure(plan, name, spec)
    raise InputError(f'--region: cannot tell where "{name}" lies without a run. Give a point with --at.')


def _within_structure(plan: JobPlan, name: str, spec: RegionSpec | None) -> Triple:
    """By the registration that a run of the job has left."""
    anatomy = Holdings.of(plan).is_complete(StoreStructures.name) and StoredAnatomy.of(plan.folder)
    if not anatomy:
        raise InputError(
            f'--region: cannot tell where "{name}" lies until the atlas is registered. Run the job, or give '
            "a point with --at."
        )
    tree, codes = anatomy.tree, anatomy.codes
    try:
        if spec:
            region = region_of(tree, codes, [tree.find(s).id for s in spec.structure or []], spec.hemisphere)
        else:
            region = region_named(tree, codes, name, list(plan.job.regions))
    except LookupError as error:
        raise InputError(f"--region: {error}") from None
    if (found := anatomy.deepest_um(region)) is None:
        raise InputError(f'--region: the scan has no voxel of "{name}". Give a structure that it holds.')
    return found


def _within_file(plan: JobPlan, spec: RegionSpec, key: str) -> Triple | None:
    """The region's voxel that is nearest to its middle, in the fullest of some slices."""
    assert spec.path
    file = plan.modality.open(spec.path, **spec.selection)
    depth, rows, columns = file.shape
    count, most, index = min(depth, _MOST_SLICES, _MOST_VOXELS // (rows * columns)), 0, None
    for k in sorted(
        ((2 * n + 1) * depth // (2 * count) for n in range(count)), key=lambda k: abs(2 * k - depth)
    ):
        plane = file.read(Box((k, 0, 0), (k + 1, rows, columns)))[0]
        inside = np.isin(plane, spec.label) if spec.label else plane != 0
        if (size := int(np.count_nonzero(inside))) > most:
            step = 1 + int((size / 10**5) ** 0.5)
            places = np.argwhere(inside[::step, ::step]) * step
            most, index = size, (k, *places[((places - places.mean(0)) ** 2).sum(1).argmin()].tolist())
    if index is None:
        return None
    draft = begin(LoadedJob(plan.job, plan.document))
    draft.grid, draft.whole_grid = plan.grid, plan.whole_grid
    return _at_index(plan_labels(draft, spec, key).volume.grid, three(index))
