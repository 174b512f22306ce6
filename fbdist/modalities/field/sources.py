"""From the entries of `input.fields` to volumes of which any box is cheap to read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.formats.cropped import CroppedScan
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.job.fields import MOST_FIBRES, FieldEntry, ReadyField
from fbdist.methods.fibres import Values, vectors_of
from fbdist.methods.psoct.conventions import Convention
from fbdist.modalities.field.checks import AngleCheck, CheckFields, InclinationCheck, VectorCheck
from fbdist.modalities.field.files import SeriesScan, components_to_stored, open_components
from fbdist.modalities.maps.conventions import StatedUnit
from fbdist.modalities.maps.pairing import check_shape, pair_files
from fbdist.modalities.maps.series import MapSeries
from fbdist.modalities.maps.stack import stack_grid
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.copying import chunked_volume
from fbdist.stages.ingest.planner import window_of
from fbdist.storage.volume import Volume


@dataclass(frozen=True)
class AngleSource:
    angle: Volume
    convention: Convention
    inclination: Volume | None
    degrees_per_inclination: float
    weight: Volume | None
    no_data: float | None

    @property
    def volumes(self) -> list[Volume]:
        return [each for each in (self.angle, self.inclination, self.weight) if each]

    @property
    def settings(self) -> Any:
        return [
            vars(self.convention),
            self.inclination and self.degrees_per_inclination,
            bool(self.weight),
            self.no_data,
        ]

    def vectors(self, box: Box) -> Values:
        stored, rise = self.angle.read(box), None
        angle = self.convention.degrees(stored)
        known = np.isfinite(angle) & (stored != self.no_data)
        if self.inclination:
            rise = self.inclination.read(box) * np.float64(self.degrees_per_inclination)
            known &= np.abs(rise) < 90.5
            rise = np.where(known, rise, 0)
        return vectors_of(np.where(known, angle, 0), rise) * known


@dataclass(frozen=True)
class VectorSource:
    components: Sequence[Volume]
    #: (3, component)
    to_stored: NDArray[np.float64]
    weight: Volume | None
    no_data: float | None

    @property
    def volumes(self) -> list[Volume]:
        return [*self.components, *filter(None, [self.weight])]

    @property
    def settings(self) -> Any:
        return [self.to_stored.round(9).tolist(), bool(self.weight), self.no_data]

    def vectors(self, box: Box) -> Values:
        stored = np.array([component.read(box) for component in self.components])
        known = np.isfinite(stored).all(0) & ~np.all(stored == self.no_data, 0)
        stored = np.where(known, stored, 0).astype(np.float64)
        return np.array(
            [sum(a * values for a, values in zip(row, stored, strict=True)) for row in self.to_stored]
        )


Source = AngleSource | VectorSource


@dataclass(frozen=True)
class _OpenEntry:
    key: str
    entry: FieldEntry
    #: The angle, or each component of the vectors.
    main: list[MapSeries]
    inclination: MapSeries | None
    weight: MapSeries | None
    no_data: float | None

    @classmethod
    def of(cls, draft: Draft, key: str, entry: FieldEntry) -> "_OpenEntry":
        given = draft.job.input
        angle, inclination, weight = (
            MapSeries(files, None, bool(given.sections), **given.selection) if files else None
            for files in (entry.angle, entry.inclination, entry.weight)
        )
        main = (
            open_components(draft, f"{key}.vectors", entry.vectors)
            if entry.vectors
            else [angle]
            if angle
            else []
        )
        no_data = given.padding_value if entry.no_data is None else entry.no_data
        return cls(key, entry, main, inclination, weight, no_data)

    @property
    def convention(self) -> Convention:
        return Convention(**dict(self.entry.angles))

    @property
    def degrees_per_inclination(self) -> float:
        return 180 / math.pi if (self.entry.inclination_unit or self.entry.angles.unit) == "radians" else 1.0

    @property
    def files(self) -> dict[str, MapSeries]:
        found = {"vectors" if self.entry.vectors else "angle": self.main[0]}
        return found | {key: series for key in ("inclination", "weight") if (series := getattr(self, key))}

    def check_files(self, draft: Draft, lead: MapSeries) -> None:
        for quantity, series in self.files.items():
            key = f"{self.key}.{quantity}"
            check_shape(draft, key, (series.name, series.shape), (lead.name, lead.shape))
            for scan in series.scans:
                if (scan.dtype.kind == "c") != (quantity == "angle" and self.entry.angles.unit == "complex"):
                    kind = "complex" if scan.dtype.kind == "c" else "real"
                    raise draft.error(key, f"{scan.location} holds {kind} numbers. Check angles.unit.")

    def checks(self, in_plane: bool) -> list[StatedUnit]:
        if self.entry.vectors:
            return [VectorCheck(f"{self.key}.vectors", self.main[:3], f"{in_plane=}", self.no_data, in_plane)]
        checks: list[StatedUnit] = [AngleCheck(f"{self.key}.angle", self.main, self.convention, self.no_data)]
        if self.inclination:
            unit = "degrees" if self.degrees_per_inclination == 1 else "radians"
            checks.append(
                InclinationCheck(
                    f"{self.key}.inclination", [self.inclination, *self.main], unit, self.no_data
                )
            )
        return checks

    def sources(self, draft: Draft, whole: Grid, box: Box) -> list[Source]:
        def volume(quantity: str, series: MapSeries) -> Volume:
            scan = series.scans[0] if series.scans[0].shape == series.shape else SeriesScan(series)
            name = f"work/field_{self.key.rpartition('.')[2]}_{quantity}"
            copy = chunked_volume(
                draft, name, scan if box == whole.box else CroppedScan(scan, box), whole.cropped(box)
            )
            draft.maps.pop(name.removeprefix("work/"), None)  # Stored numbers are no map to average.
            return copy

        weight = volume("weight", self.weight) if self.weight else None
        if not self.entry.vectors:
            angle, rise = (
                volume("angle", self.main[0]),
                volume("inclination", self.inclination) if self.inclination else None,
            )
            return [
                AngleSource(angle, self.convention, rise, self.degrees_per_inclination, weight, self.no_data)
            ]
        if weight and len(self.main) > 3:
            raise draft.error(
                f"{self.key}.weight", "is that of one fibre, and vectors holds several. Remove it."
            )
        parts = [volume(f"component_{n}", series) for n, series in enumerate(self.main)]
        matrix = components_to_stored(
            draft, f"{self.key}.vectors", self.entry.vectors, self.main[0].scans[0], whole
        )
        return [
            VectorSource(parts[n : n + 3], matrix[:, : len(parts)], weight, self.no_data)
            for n in range(0, len(parts), 3)
        ]


def plan_sources(draft: Draft, settings: ReadyField) -> tuple[list[Source], Grid, Shape, list[str]]:
    """A source for each fibre, the grid that they lie on, the factor to downsample it by, and the file of
    each section."""
    entries = draft.job.input.fields
    if not entries:
        raise draft.error(
            "input.fields", "is missing, and field needs it. List the maps, as in [{angle: dir.tif}]."
        )
    if settings.in_plane and entries[0].inclination:
        raise draft.error("orientation.in_plane", "would discard the inclination. Remove one of them.")
    opened = [_OpenEntry.of(draft, f"input.fields.{n}", entry) for n, entry in enumerate(entries)]
    lead = opened[0].main[0]
    pair_files(
        draft, [series for each in opened for series in (*each.main, each.inclination, each.weight) if series]
    )
    draft.warnings += lead.warnings
    for each in opened:
        each.check_files(draft, lead)
        if len(each.main) == 2 and not settings.in_plane:
            message = (
                f"{each.main[0].name} has two components, so no depth. Set orientation.in_plane to true."
            )
            raise draft.error(f"{each.key}.vectors", message)
    if (count := sum(math.ceil(len(each.main) / 3) for each in opened)) > MOST_FIBRES:
        raise draft.error(
            "input.fields", f"holds {count} fibres a pixel, over the limit of {MOST_FIBRES}. Give fewer."
        )
    draft.grid = whole = stack_grid(draft, lead, is_volume=bool(entries[0].vectors))
    box, factor = window_of(draft, whole)
    draft.add(CheckFields(draft, [check for each in opened for check in each.checks(settings.in_plane)]))
    sources = [source for each in opened for source in each.sources(draft, whole, box)]
    draft.warnings[:] = dict.fromkeys(draft.warnings)
    return sources, whole.cropped(box), factor, lead.section_names(whole.shape[0])
