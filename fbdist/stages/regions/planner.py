"""From a region in the job to something that stages can ask about voxels."""

import math

from fbdist.engine.plan import Plan
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.job.places import BoxSpec
from fbdist.job.regions import Conditions
from fbdist.job.section import suggestion
from fbdist.stages.regions.files import FileRegion, Labels, plan_labels, stage_name
from fbdist.stages.regions.intensity import plan_intensity
from fbdist.stages.regions.shapes import BoxRegion, Combined, SphereRegion
from fbdist.stages.regions.smoothing import Smooth
from fbdist.stages.sources import Region

__all__ = ["FileRegion", "intensity_bounds", "plan_labels", "plan_region", "region_parts"]
_MOST_RADIUS_VOX = 64


def plan_region(plan: Plan, spec: Conditions, key: str, within: tuple[str, ...] = ()) -> Region:
    """`key` is the region's dotted key in the job. It names errors and any stages that the region needs.

    `within` holds the keys of the regions that are being made from this one.
    """
    if key in within:
        raise plan.error(within[-1], f"is made from {key}, which is made from it. Break the circle.")
    if key not in plan.regions:
        parts = list(region_parts(plan, spec, key, (*within, key)).values())
        if bounds := intensity_bounds(spec):
            parts.append(plan_intensity(plan, bounds, key))
        plan.regions[key] = _smoothed(plan, parts[0] if len(parts) == 1 else Combined(parts), spec, key)
    return plan.regions[key]


def intensity_bounds(spec: Conditions) -> dict[str, float | str]:
    return {
        key: given for key in ("min_intensity", "max_intensity") if (given := getattr(spec, key)) is not None
    }


def region_parts(plan: Plan, spec: Conditions, key: str, within: tuple[str, ...] = ()) -> dict[str, Region]:
    """The conditions on place, by their dotted key, cheapest first."""
    parts: dict[str, Region] = {}
    if spec.box:
        if not spec.box.voxels(plan.grid).size:
            raise plan.error(f"{key}.box", f"holds no voxel. {_extent(plan.grid)}")
        parts["box"] = _box(spec.box, plan.grid)
    if spec.sphere:
        centre = three(plan.grid.points_um(spec.sphere.centre.index(plan.grid)[::-1]).tolist()[::-1])
        axes = zip(centre, plan.grid.origin_um, plan.grid.extent_um, strict=True)
        parts["sphere"] = sphere = SphereRegion(centre, spec.sphere.radius.um(plan.grid))
        if (
            math.hypot(*(max(first - c, c - first - length, 0) for c, first, length in axes))
            > sphere.radius_um
        ):
            raise plan.error(f"{key}.sphere", f"holds no voxel. {_extent(plan.grid)}")
    if spec.path:
        parts["path"] = FileRegion(plan_labels(plan, spec, f"{key}.path"), spec.label)
    if spec.name is not None:
        named = plan.job.regions
        if spec.name not in named:
            remedy = suggestion(spec.name, list(named)) if named else "Define it under regions."
            raise plan.error(f"{key}.name", f'there is no region "{spec.name}". {remedy}')
        parts["name"] = plan_region(plan, named[spec.name], f"regions.{spec.name}", within)
    if spec.union:
        members = [plan_region(plan, one, f"{key}.union.{n}", within) for n, one in enumerate(spec.union)]
        parts["union"] = Combined(some=members)
    if spec.minus:
        parts["minus"] = Combined(none=[plan_region(plan, spec.minus, f"{key}.minus", within)])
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


def _smoothed(plan: Plan, region: Region, spec: Conditions, key: str) -> Region:
    radii = {name: size.um(plan.grid) if (size := getattr(spec, name)) else 0.0 for name in ("close", "open")}
    for name, radius in radii.items():
        if radius > _MOST_RADIUS_VOX * plan.grid.vox_um:
            raise plan.error(
                f"{key}.{name}", f"is over the limit of {_MOST_RADIUS_VOX} voxels. Check its unit."
            )
    if not any(radii.values()):
        return region
    stage = plan.add(Smooth(plan, f"smooth_{stage_name(key)}", region, radii["close"], radii["open"]))
    return FileRegion(Labels(stage.layer, True))
