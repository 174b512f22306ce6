"""Each group against the reference group, with the animal as the unit."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.cohorts.animals import Animal, covariate_matrix, read_animals
from fbdist.cohorts.measures import DIRECTION, Measure, mean_of, measures_of
from fbdist.cohorts.settings import settings_warnings
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.structures import Tree
from fbdist.job.section import suggestion
from fbdist.methods import groups
from fbdist.reference.atlas.stored import StoredAnatomy
from fbdist.storage.folder import ResultFolder
from fbdist.words import listed

ALPHA = 0.05
_USUAL_REFERENCES = ("control", "controls", "ctrl", "wt", "wild type", "wild-type", "wildtype", "sham")


class GroupTest(NamedTuple):
    of: Measure
    reference: str
    group: str
    n_reference: int
    n_group: int
    #: Not of a direction.
    mean_reference: float | None
    mean_group: float | None
    #: Of a direction, in degrees.
    difference: float
    effect_size: float
    p_value: float
    p_corrected: float

    @property
    def significant(self) -> bool:
        return self.p_corrected < ALPHA


@dataclass(frozen=True)
class Cohort:
    animals: list[Animal]
    measures: dict[Measure, NDArray[np.float64]]
    #: The clearest difference first.
    tests: list[GroupTest]
    warnings: list[str]


def analyse_cohort(table: Location, reference: str | None, only: Sequence[str]) -> Cohort:
    animals = read_animals(table)
    names = list(dict.fromkeys(animal.group for animal in animals))
    if reference is None:
        reference = next((name for name in names if name.lower() in _USUAL_REFERENCES), names[0])
    if reference not in names:
        raise InputError(f'{table}: has no group "{reference}". {suggestion(reference, names)}')
    sizes = {name: sum(animal.group == name for animal in animals) for name in names}
    if len(names) < 2 or min(sizes.values()) < 2:
        found = listed([f"{count} in {name}" for name, count in sizes.items()])
        raise InputError(f"{table}: has {found}. A test needs two groups, with two animals or more in each.")
    folders = [folder for animal in animals for folder in animal.results]
    measures, tests = _chosen(measures_of(animals), only, folders), list[GroupTest]()
    warnings = [*settings_warnings(folders), *_absences(animals, measures), *_own_warnings(folders)]
    for name in (name for name in names if name != reference):
        pair = np.array([animal.group in (reference, name) for animal in animals])
        second = np.array([animal.group == name for animal in animals])[pair]
        covariates = covariate_matrix([a for a, used in zip(animals, pair, strict=True) if used])
        if groups.is_confounded(second, covariates):
            raise InputError(
                f"{table}: the covariates ({listed(list(animals[0].covariates))}) leave nothing by which to "
                f"tell {name} from {reference}. Remove those that follow the group, and head one that names "
                "the animal `animal`."
            )
        if not groups.can_shuffle(second):
            warnings.append(
                f"{name} and {reference} have so few animals that the tests rest on normal errors."
            )
        values = {measure: each[pair] for measure, each in measures.items()}
        tests += _tests(values, second, covariates, (reference, name), len(names) - 1)
    tests.sort(key=lambda test: (test.p_corrected, test.p_value))
    return Cohort(animals, measures, tests, [*warnings, *_doubts(tests)])


def _chosen(
    measures: dict[Measure, NDArray[np.float64]], only: Sequence[str], folders: list[ResultFolder]
) -> dict[Measure, NDArray[np.float64]]:
    names = list(dict.fromkeys(measure.name for measure in measures))
    chosen = set[Measure]()
    for name in map(str, only):
        if name in names:
            found = [m for m in measures if m.name == name]
        elif anatomy := next(filter(None, map(StoredAnatomy.of, folders)), None):
            found = _of_structure(list(measures), anatomy.tree, name)
        else:
            raise InputError(
                f'the results have no structure, region or bundle "{name}". {suggestion(name, names):.300}'
            )
        chosen.update(found)
    return {measure: values for measure, values in measures.items() if not only or measure in chosen}


def _of_structure(measures: list[Measure], tree: Tree, name: str) -> list[Measure]:
    try:
        structure, side = tree.find_with_side(name, list({m.name for m in measures if m.kind != "structure"}))
    except LookupError as error:
        raise InputError(str(error)) from None
    found = [m for m in measures if m.kind == "structure" and side in (None, m.hemisphere)]
    if not (found := [m for m in found if structure is None or m.name == structure.acronym]):
        raise InputError(f'no scan holds enough of "{name}" to test it. Give another structure.')
    return found


def _tests(
    measures: dict[Measure, NDArray[np.float64]],
    second: NDArray[np.bool_],
    covariates: NDArray[np.float64],
    names: tuple[str, str],
    pairs: int,
) -> Iterator[GroupTest]:
    measures = {measure: values for measure, values in measures.items() if np.isfinite(values).any()}
    tested = [groups.tangent_degrees(v) if m.measure == DIRECTION else v for m, v in measures.items()]
    for (measure, values), found in zip(
        measures.items(), groups.differences(tested, second, covariates), strict=True
    ):
        if found:
            a, b = (values[side & np.isfinite(values[:, 0])] for side in (~second, second))
            is_axis = measure.measure == DIRECTION
            first, other = (None if is_axis else float(mean_of(measure, each)[0]) for each in (a, b))
            change = float(np.linalg.norm(found.difference) if is_axis else found.difference[0])
            chances = found.p_value, min(1.0, pairs * found.p_corrected)
            yield GroupTest(
                measure, *names, len(a), len(b), first, other, change, found.effect_size, *chances
            )


def _absences(animals: list[Animal], measures: dict[Measure, NDArray[np.float64]]) -> Iterator[str]:
    for kind in dict.fromkeys(measure.kind for measure in measures):
        has = np.any([np.isfinite(v[:, 0]) for measure, v in measures.items() if measure.kind == kind], 0)
        if absent := [animal.name for animal, found in zip(animals, has, strict=True) if not found]:
            yield f"No test of a {kind} counts {listed(absent)}, whose results have none."


def _own_warnings(folders: list[ResultFolder]) -> Iterator[str]:
    """Each kind once. Those that differ only in their numbers are of a kind."""
    kinds: dict[str, tuple[str, list[str]]] = {}
    for folder in folders:
        for text in folder.summary()["warnings"]:
            kinds.setdefault(re.sub(r"[\d.,]+", "", text), (text, []))[1].append(folder.location.name)
    for text, names in kinds.values():
        yield f"{'Every result' if len(names) == len(folders) else listed(names)} warned: {text}"


def _doubts(tests: list[GroupTest]) -> Iterator[str]:
    if not tests:
        yield "Nothing could be tested: no measure is there, and varies, in two animals of each group."
    if any(test.significant and (test.of.kind, test.of.measure) == ("region", DIRECTION) for test in tests):
        yield (
            "A region's direction is in its scan's own axes, so it differs if the samples were mounted "
            "differently. An atlas gives directions in anatomical axes."
        )
