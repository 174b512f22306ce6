"""A cohort's tables, figure and report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fbdist.cohorts.measures import DIRECTION, Measure, mean_of
from fbdist.cohorts.testing import ALPHA, Cohort, GroupTest
from fbdist.errors import InputError
from fbdist.figures.cohorts import GroupPanel, draw_groups
from fbdist.files.location import Location
from fbdist.files.tables import rounded, write_table
from fbdist.report.markup import document, picture, table, tag
from fbdist.words import format_number

_FILES = _MEASURES, _TESTS, _FIGURE, _REPORT = "measures.csv", "tests.csv", "groups.png", "report.html"
_STAMP, _MOST_ROWS, _MOST_PANELS = "fbdist cohort", 30, 9
_METHODS = (
    "The animal was the unit. Each measure was compared between two groups by a linear model with the "
    "table's covariates: Student's t for a number, and Hotelling's T² for a direction, taken as its offset "
    "from the mean axis. The effect size is Hedges' g. P values were corrected for all tests together, as "
    "the larger of Holm's and, where the groups allow, that of 4,999 Freedman–Lane permutations."
)


def check_output(folder: Location) -> None:
    """Only an earlier cohort's files are replaced."""
    taken = [name for name in _FILES if (folder / name).exists()]
    if taken and not (_REPORT in taken and _STAMP.encode() in (folder / _REPORT).read_bytes()[:256]):
        raise InputError(f"{folder / taken[0]}: already exists, and is left alone. Give another output.")


def write_cohort(cohort: Cohort, folder: Location) -> None:
    (folder / _REPORT).write_bytes(document("Unfinished", stamp=_STAMP))
    covariates = list(cohort.animals[0].covariates)
    write_table(
        folder / _MEASURES, ["animal", "group", *covariates, *Measure._fields, "value"], _tidy(cohort)
    )
    rows = ([*test.of, *test[1:3], *rounded(test[3:]), int(test.significant)] for test in cohort.tests)
    write_table(folder / _TESTS, [*Measure._fields, *GroupTest._fields[1:], "significant"], rows)
    clearest = dict[Measure, GroupTest]()
    for test in cohort.tests:
        clearest.setdefault(test.of._replace(point=None), test)
    draw_groups(folder / _FIGURE, [_panel(cohort, test) for test in list(clearest.values())[:_MOST_PANELS]])
    (folder / _REPORT).write_bytes(_page(cohort, list(clearest.values()), (folder / _FIGURE).read_bytes()))


def _tidy(cohort: Cohort) -> Iterator[list[Any]]:
    for measure, values in cohort.measures.items():
        axes = ("right", "anterior", "superior") if measure.kind == "structure" else "xyz"
        names = [f"axis_{axis}" for axis in axes] if measure.measure == DIRECTION else [measure.measure]
        for animal, row in zip(cohort.animals, values.tolist(), strict=True):
            for name, value in zip(names, rounded(row), strict=True):
                if value is not None:
                    whose = animal.name, animal.group, *animal.covariates.values()
                    yield [*whose, *measure._replace(measure=name), value]


def place_of(measure: Measure) -> str:
    return ", ".join(filter(None, [measure.name, measure.hemisphere]))


def _panel(cohort: Cohort, test: GroupTest) -> GroupPanel:
    of, label, groups = (
        test.of,
        test.of.measure.replace("_", " "),
        np.array([a.group for a in cohort.animals]),
    )
    values = np.hstack([v for measure, v in cohort.measures.items() if measure[:4] == of[:4]])
    if of.measure == DIRECTION:
        usual = mean_of(of, values[(groups == test.reference) & np.isfinite(values[:, 0])])
        values = np.degrees(np.arccos(np.abs(values @ usual).clip(0, 1)))[:, None]
        label = f"degrees from the mean of {test.reference}"
    by_group = {name: values[groups == name] for name in dict.fromkeys([test.reference, *groups.tolist()])}
    return GroupPanel(f"{place_of(of)}\ncorrected p = {test.p_corrected:.2g}", label, by_group)


def verdict(cohort: Cohort) -> str:
    found = sum(test.significant for test in cohort.tests)
    tested = f"{len(cohort.tests):,} tests on {len(cohort.animals)} animals"
    covariates = ", ".join(cohort.animals[0].covariates)
    allowing = f" They allow for {covariates}." * bool(covariates)
    return f"{found or 'None'} of {tested} show a difference, at a corrected p under {ALPHA}.{allowing}"


def _page(cohort: Cohort, clearest: list[GroupTest], figure: bytes) -> bytes:
    header = ["Where", "Measure", "Groups", "Animals", "Difference", "Effect size", "p", "Corrected p"]
    rows = (
        [
            place_of(test.of),
            test.of.measure + ("" if test.of.point is None else f" at point {test.of.point}"),
            f"{test.group} − {test.reference}",
            f"{test.n_group} and {test.n_reference}",
            format_number(test.difference, 3) + "°" * (test.of.measure == DIRECTION),
            *(f"{value:.2g}" for value in (test.effect_size, test.p_value, test.p_corrected)),
        ]
        for test in clearest[:_MOST_ROWS]
    )
    animals = ([a.name, a.group, *a.covariates.values(), len(a.results)] for a in cohort.animals)
    sections = {
        "The clearest differences": [table(header, rows), picture(figure, "Each animal's value.", _FIGURE)],
        "Animals": [table(["Animal", "Group", *cohort.animals[0].covariates, "Scans"], animals)],
        "Methods": [tag("p", _METHODS), tag("p", f"{_TESTS} has every test, and {_MEASURES} every value.")],
    }
    return document(
        "Cohort · fbdist",
        tag("header", tag("h1", "Cohort"), tag("p", verdict(cohort))),
        *(tag("p", warning, class_="warning") for warning in cohort.warnings),
        *(tag("section", tag("h2", heading), *parts) for heading, parts in sections.items()),
        stamp=_STAMP,
    )
