"""From a region in the job to something that stages can ask about voxels."""

import math

from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.job.places import BoxSpec
from fbdist.job.regions import Conditions
from fbdist.job.section import suggestion
from fbdist.stages.draft import Draft
from fbdist.stages.regions.averages import plan_local, plan_smoothed
from fbdist.stages.regions.extent import extent_of
from fbdist.stages.regions.files import FileRegion, Labels, plan_file_region, stage_name
from fbdist.stages.regions.intensity import plan_intensity
from fbdist.stages.regions.limits import check_size
from fbdist.stages.regions.shapes import BoxRegion, Combined, SphereRegion
from fbdist.stages.regions.smoothing import Smooth
from fbdist.stages.sources import Region

_MOST_RADIUS_VOX = 64


def plan_region(draft: Draft, spec: Conditions, key: str, within: tuple[str, ...] = ()) -> Region:
    """`key` is the region's dotted key in the job. It names errors and any stages that the region needs.

    `within` holds the keys of the regions that are being made from this one.
    """
    if key in within:
        raise draft.error(within[-1], f"is made from {key}, which is made from it. Break the circle.")

    def plan() -> Region:
        parts = list(region_parts(draft, spec, key, (*within, key)).values())
        bounds, volume = intensity_bounds(spec), None
        if spec.smooth:
            by_histogram = any(isinstance(given, str) for given in bounds.values())
            needed = None if by_histogram else extent_of(Combined(parts), draft.grid)
            volume = plan_smoothed(draft, spec.smooth, f"{key}.smooth", needed)
        if bounds:
            parts.append(plan_intensity(draft, bounds, key, (volume.sums.name, volume) if volume else None))
        if spec.local:
            parts.append(plan_local(draft, spec.local, f"{key}.local", volume, list(parts)))
        return _reshaped(draft, parts[0] if len(parts) == 1 else Combined(parts), spec, key)

    return draft.once(("region", key), plan)


def plan_named(draft: Draft, name: str, key: str, within: tuple[str, ...] = ()) -> Region:
    """One of the job's regions, or else a structure of its atlas."""
    if name in (named := draft.job.regions):
        return plan_region(draft, named[name], f"regions.{name}", within)
    if draft.job.atlas:
        return draft.anatomy(key).named(name, key)
    remedy = suggestion(name, list(named)) if named else "Define it under regions."
    raise draft.error(key, f'there is no region "{name}". {remedy}')


def intensity_bounds(spec: Conditions) -> dict[str, float | str]:
    return {
        key: given for key in ("min_intensity", "max_intensity") if (given := getattr(spec, key)) is not None
    }


def region_parts(draft: Draft, spec: Conditions, key: str, within: tuple[str, ...] = ()) -> dict[str, Region]:
    """The conditions on place, by their dotted key, cheapest first."""
    check_size(draft, spec, key)
    parts: dict[str, Region] = {}
    if spec.box:
        if not spec.box.voxels(draft.grid).size:
            raise draft.error(f"{key}.box", f"holds no voxel. {_extent(draft.grid)}")
        parts["box"] = _box(spec.box, draft.grid)
    if spec.sphere:
        centre = three(draft.grid.points_um(spec.sphere.centre.index(draft.grid)[::-1]).tolist()[::-1])
        axes = zip(centre, draft.grid.origin_um, draft.grid.extent_um, strict=True)
        parts["sphere"] = sphere = SphereRegion(centre, spec.sphere.radius.um(draft.grid))
        if (
            math.hypot(*(max(first - c, c - first - length, 0) for c, first, length in axes))
            > sphere.radius_um
        ):
            raise draft.error(f"{key}.sphere", f"holds no voxel. {_extent(draft.grid)}")
    if spec.path:
        parts["path"] = plan_file_region(draft, spec, f"{key}.path")
    if spec.structure or spec.hemisphere:
        named_by = "structure" if spec.structure else "hemisphere"
        parts[named_by] = draft.anatomy(f"{key}.{named_by}").region(spec, key)
    if spec.name is not None:
        parts["name"] = plan_named(draft, spec.name, f"{key}.name", within)
    if spec.union:
        members = [plan_region(draft, one, f"{key}.union.{n}", within) for n, one in enumerate(spec.union)]
        parts["union"] = Combined(some=members)
    if spec.minus:
        parts["minus"] = Combined(none=[plan_region(draft, spec.minus, f"{key}.minus", within)])
    return {f"{key}.{name}": part for name, part in parts.items()}


def _extent(grid: Grid) -> str:
    spans = zip("zyx", grid.origin_um, grid.extent_um, strict=True)
    listed = ", ".join(f"{axis} {a:g} to {a + n:g} um" for axis, a, n in spans)
    return f"The scan spans {listed}; move it inside."


def _box(spec: BoxSpec, grid: Grid) -> BoxRegion:
    """Bounded by the faces of the scan's voxels, so that it is the same region on every grid."""
    box = spec.voxels(grid)
    low, high = (
        grid.points_um([i - 0.5 for i in corner[::-1]]).tolist()[::-1] for corner in (box.start, box.stop)
    )
    return BoxRegion(
        three(um if index > 0 else -math.inf for um, index in zip(low, box.start, strict=True)),
        three(um if index < n else math.inf for um, index, n in zip(high, box.stop, grid.shape, strict=True)),
    )


def _reshaped(draft: Draft, region: Region, spec: Conditions, key: str) -> Region:
    radii = {
        name: size.um(draft.grid) if (size := getattr(spec, name)) else 0.0
        for name in ("close", "open", "shrink", "grow")
    }
    for name, radius in radii.items():
        if radius > _MOST_RADIUS_VOX * draft.grid.vox_um:
            raise draft.error(
                f"{key}.{name}", f"is over the limit of {_MOST_RADIUS_VOX} voxels. Check its unit."
            )
    if not any(radii.values()):
        return region
    stage = draft.add(Smooth(draft, f"smooth_{stage_name(key)}", region, radii))
    return FileRegion(Labels(stage.layer, True), filled=stage.extent)
