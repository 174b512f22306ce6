"""Opening the files of `input.views`, and refusing those that do not belong together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from fbdist.geometry.grid import Grid
from fbdist.job.psoct import Measurement, View
from fbdist.methods.psoct.conventions import Convention
from fbdist.modalities.maps.conventions import StatedUnit
from fbdist.modalities.maps.pairing import check_shape, pair_files, paired_sections
from fbdist.modalities.maps.series import MapSeries
from fbdist.modalities.maps.stack import stack_grid
from fbdist.modalities.psoct.maps import FileMaps, Maps
from fbdist.modalities.psoct.slabs import SlabMaps
from fbdist.modalities.psoct.tiles import TilePlace, tiles_of
from fbdist.stages.draft import Draft

MOST_VIEWS = 8
_LEAST_DEGREES_APART = 1


@dataclass(frozen=True)
class OpenView:
    key: str
    view: View
    #: The files of each tile, or of the view as its only tile, by their key in the job.
    parts: Sequence[dict[str, MapSeries]]
    places: Sequence[TilePlace] = ()
    #: If its tiles say which section they are of: how many the series has.
    count: int | None = None

    @property
    def convention(self) -> Convention:
        return Convention(**dict(self.view.angles))

    @property
    def name(self) -> str:
        return self.parts[0]["orientation"].name

    @property
    def units(self) -> list[StatedUnit]:
        stated: dict[str, Convention | str] = {"orientation": self.convention}
        if self.view.depth:
            stated["retardance"] = self.view.depth.retardance_unit
        return [
            StatedUnit(f"{self.key}.{q}", [part[q] for part in self.parts], how) for q, how in stated.items()
        ]

    def sections(self, maps: Sequence[Maps]) -> int:
        return (
            self.count * (self.view.depth.slabs if self.view.depth else 1) if self.count else maps[0].shape[0]
        )

    def maps(self, draft: Draft) -> list[Maps]:
        """Of each part."""
        if (depth := self.view.depth) is None:
            return [FileMaps(p["birefringence"], p["orientation"], self.convention) for p in self.parts]
        slabs = [SlabMaps(part, self.convention, depth, draft.grid.voxel_um[0]) for part in self.parts]
        first = slabs[0]
        if first.samples < 3:
            found = f"leaves {first.samples} samples in a slab, too few for a slope"
            raise draft.error(f"{self.key}.depth.step", f"{found}. Check its unit and depth.thickness.")
        needed = (first.level_surface or 0) + (depth.slabs - 1) * first.samples_apart + first.samples / 2
        for scan in (scan for part in self.parts for scan in part["retardance"].scans):
            if scan.shape[0] < needed:
                found = f"needs {needed:.0f} samples in depth, and {scan.location} has shape {scan.shape}"
                raise draft.error(
                    f"{self.key}.depth", f"{found}. Check step, slabs, and that depth comes first."
                )
        return list(slabs)


def open_views(draft: Draft) -> list[OpenView]:
    views = draft.job.input.views
    if not views:
        raise draft.error("input.views", "is missing, and psoct needs it. List each view's tilt and maps.")
    if len(views) > MOST_VIEWS:
        raise draft.error(
            "input.views", f"has {len(views)} views, over the limit of {MOST_VIEWS}. Give fewer."
        )
    _check_beams(draft, views)
    opened, numbers = [], {}
    for n, view in enumerate(views):
        key = f"input.views.{n}"
        parts, places, is_numbered = tiles_of(draft, key, view) if view.tiles else ([view], [], False)
        is_serial = bool(draft.job.input.sections) and not view.tiles
        opened.append(OpenView(key, view, [_open_part(draft, part, is_serial) for part in parts], places))
        if is_numbered:
            numbers[key] = sorted({Decimal(place.section) for place in places})
    pair_files(draft, [series for each in opened if not each.places for series in each.parts[0].values()])
    if numbers:
        sections, count = paired_sections(draft, numbers)
        by_key = dict(zip(numbers, sections, strict=True))
        opened = [
            _in_sections(each, by_key[each.key], count) if each.key in by_key else each for each in opened
        ]
    for each in opened:
        for t, files in enumerate(each.parts):
            _check_part(draft, f"{each.key}.tiles.{t}" if each.places else each.key, files, each.view)
    return opened


def _in_sections(view: OpenView, sections: dict[Decimal, int], count: int) -> OpenView:
    kept = [n for n, place in enumerate(view.places) if place.section in sections]
    places = [view.places[n]._replace(section=sections[Decimal(view.places[n].section)]) for n in kept]
    return replace(view, parts=[view.parts[n] for n in kept], places=places, count=count)


def _check_beams(draft: Draft, views: Sequence[View]) -> None:
    for n, view in enumerate(views):
        for m, other in enumerate(views[:n]):
            same_axis = view.tilt_axis == other.tilt_axis
            apart = abs(view.tilt - other.tilt) if same_axis else max(abs(view.tilt), abs(other.tilt))
            if apart < _LEAST_DEGREES_APART:
                relation = "equal" if apart == 0 else "nearly equal"
                raise draft.error(
                    f"input.views.{n}.tilt",
                    f"views {m} and {n} have {relation} tilts, {other.tilt:g} and {view.tilt:g} degrees, so "
                    "they see the same thing. Give each its own tilt, in degrees.",
                )


def _open_part(draft: Draft, part: Measurement, is_serial: bool) -> dict[str, MapSeries]:
    padding, options = draft.job.input.padding_value, draft.job.input.selection
    return {
        name: MapSeries(given, None if name in ("intensity", "surface") else padding, is_serial, **options)
        for name, given in part.files.items()
    }


def _check_part(draft: Draft, key: str, files: dict[str, MapSeries], view: View) -> None:
    lead = files["retardance" if view.depth else "birefringence"]
    for quantity, series in files.items():
        told = [*series.warnings, *(warning for scan in series.scans for warning in scan.warnings)]
        draft.warnings += [warning for warning in dict.fromkeys(told) if warning not in draft.warnings]
        wanted = (lead.count, *lead.shape[1:]) if quantity == "surface" else lead.shape
        check_shape(draft, f"{key}.{quantity}", (series.name, series.shape), (lead.name, wanted))
        if view.depth and quantity != "surface" and series.starts != lead.starts:
            message = f"{series.name} is not split into volumes as {lead.name} is. Give a file per section."
            raise draft.error(f"{key}.{quantity}", message)
        _check_type(draft, key, quantity, series, view)
        series.unpack_large_streams(draft, f"{key.removeprefix('input.').replace('.', '_')}_{quantity}")


def _check_type(draft: Draft, key: str, quantity: str, series: MapSeries, view: View) -> None:
    is_angle = quantity == "orientation"
    for scan in series.scans:
        is_complex = scan.dtype.kind == "c"
        if is_complex != (is_angle and view.angles.unit == "complex"):
            kind, unit = ("complex", "complex") if is_complex else ("real", "degrees or radians")
            remedy = f"Set angles.unit to {unit}" if is_angle else "Save it as real numbers"
            raise draft.error(f"{key}.{quantity}", f"{scan.location} holds {kind} numbers. {remedy}.")


def stated_grid(draft: Draft, reference: OpenView) -> Grid:
    """The voxel size and the place in the world. The shape is not yet known."""
    given = draft.job.input.voxel_size
    if (reference.count or 1) > 1 and given and given.z is None:
        raise draft.error("input.voxel_size", "has no z. Add the distance between sections.")
    return stack_grid(
        draft, reference.parts[0]["orientation"], not (reference.view.depth or reference.view.tiles)
    )
