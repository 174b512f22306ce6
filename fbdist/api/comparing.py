"""Statistical tests between results."""

import os
from collections.abc import Sequence
from typing import Any

from fbdist.api.arguments import explained
from fbdist.cohorts.settings import settings_warnings
from fbdist.cohorts.testing import Cohort, analyse_cohort
from fbdist.cohorts.writing import check_output, write_cohort
from fbdist.errors import InputError, log_warnings
from fbdist.files.location import Location
from fbdist.stages.analysis.samples import NOT_INDEPENDENT, Samples, write_comparison
from fbdist.storage.folder import ResultFolder


@explained
def compare(outputs: "Sequence[str | os.PathLike[str]]", table: "str | os.PathLike[str]") -> int:
    """Test each region across several results, or the regions of one against each other.

    Writes one row per test to the CSV file `table`, and returns the number of rows. Warnings go to the
    logger "fbdist".
    """
    count, warnings = run_comparison(outputs, table)
    log_warnings(warnings)
    return count


@explained
def cohort(
    table: "str | os.PathLike[str]",
    output: "str | os.PathLike[str]" = "cohort",
    *,
    reference: str | None = None,
    only: Sequence[str] = (),
) -> list[dict[str, Any]]:
    """Compare the groups of animals in a CSV table, like `fbdist cohort`. Gives the rows of `tests.csv`."""
    found = run_cohort(table, output, reference, [only] if isinstance(only, str) else only)
    log_warnings(found.warnings)
    return [
        dict(zip((*t.of._fields, *t._fields[1:]), (*t.of, *t[1:]), strict=True), significant=t.significant)
        for t in found.tests
    ]


def run_cohort(
    table: "str | os.PathLike[str]",
    output: "str | os.PathLike[str]",
    reference: str | None,
    only: Sequence[str],
) -> Cohort:
    folder = Location.parse(output)
    try:
        check_output(folder)
        write_cohort(found := analyse_cohort(Location.parse(table), reference, only), folder)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror or error}. Check the path.") from None
    return found


def run_comparison(
    outputs: "Sequence[str | os.PathLike[str]]", table: "str | os.PathLike[str]"
) -> tuple[int, list[str]]:
    results, folders = {}, []
    for location in map(Location.parse, outputs):
        folder = ResultFolder(location)
        folder.summary()
        folders.append(folder)
        if str(location) in results:
            raise InputError(f"{location}: is given twice. Give each result once.")
        results[str(location)] = Samples.of_result(folder)
        if not results[str(location)].quantities:
            remedy = "Add regions, analysis.histogram or analysis.measures to its job, and run it again"
            raise InputError(f"{location}: has nothing to compare. {remedy}.")
    return write_comparison(Location.parse(table), results), [*settings_warnings(folders), NOT_INDEPENDENT]
