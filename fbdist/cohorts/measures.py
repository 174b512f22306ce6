"""What a result's tables say of each structure, region and bundle."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.cohorts.animals import Animal
from fbdist.errors import InputError
from fbdist.files.tables import unquoted
from fbdist.methods.laminae import Vectors, main_axis
from fbdist.storage.folder import ResultFolder

DIRECTION = "direction"
#: By the tables' headings.
_SCALARS = {"fibre_density": "fibre_density", "odi": "dispersion", "fa_mean": "fa"}
#: A structure of which a scan holds less, or in which it has fewer voxels of fibre, is left out.
_LEAST_COVERAGE, _LEAST_VOXELS = 0.8, 20


class Measure(NamedTuple):
    #: "structure", "region" or "bundle".
    kind: str
    name: str
    hemisphere: str
    measure: str
    #: Along a bundle.
    point: int | None = None


def rows_of(folder: ResultFolder, table: str) -> list[dict[str, str]]:
    path = f"tables/{table}.csv"
    if path not in folder.finished():
        return []
    rows = csv.DictReader(io.StringIO((folder / path).read_bytes().decode()))
    return [{heading: unquoted(cell) for heading, cell in row.items()} for row in rows]


def _of_place(
    row: dict[str, str], place: tuple[str, str, str], axes: tuple[str, ...]
) -> Iterator[tuple[Measure, list[float]]]:
    has_fibre = int(row["fibre_voxels"] or 0) >= _LEAST_VOXELS
    for heading, measure in _SCALARS.items():
        if row.get(heading) and (has_fibre or heading == "fibre_density"):
            yield Measure(*place, measure), [float(row[heading])]
    if has_fibre and row[f"axis_{axes[0]}"]:
        yield Measure(*place, DIRECTION), [float(row[f"axis_{axis}"]) for axis in axes]


def _of_result(folder: ResultFolder) -> Iterator[tuple[Measure, list[float]]]:
    if folder.summary()["status"] != "done":
        raise InputError(f"{folder.location}: its last run did not finish. Run it again.")
    for row in rows_of(folder, "structures"):
        if float(row["coverage"] or 0) >= _LEAST_COVERAGE:
            place = "structure", row["acronym"], row["hemisphere"]
            yield from _of_place(row, place, ("right", "anterior", "superior"))
    for row in rows_of(folder, "regions"):
        yield from _of_place(row, ("region", row["region"], ""), tuple("xyz"))
    for row in rows_of(folder, "profiles"):
        if row["mean"]:
            yield Measure("bundle", row["bundle"], "", row["map"], int(row["point"])), [float(row["mean"])]


def measures_of(animals: list[Animal]) -> dict[Measure, NDArray[np.float64]]:
    """(animal, dimension), with NaN where an animal lacks one. The scans of one animal are averaged."""
    table: dict[Measure, NDArray[np.float64]] = {}
    for n, animal in enumerate(animals):
        scans = defaultdict(list)
        for folder in animal.results:
            if not (found := dict(_of_result(folder))):
                remedy = "Add atlas, regions or analysis.profiles to its job, and run it again"
                raise InputError(f"{folder.location}: has nothing to compare. {remedy}.")
            for measure, value in found.items():
                scans[measure].append(value)
        for measure, values in scans.items():
            mean = mean_of(measure, np.array(values))
            table.setdefault(measure, np.full((len(animals), len(mean)), np.nan))[n] = mean
    return table


def mean_of(measure: Measure, values: NDArray[np.float64]) -> Vectors:
    return main_axis(values) if measure.measure == DIRECTION else values.mean(0)
