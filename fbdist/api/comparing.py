"""Statistical tests between results."""

import os
from collections.abc import Sequence

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.stages.analysis.samples import Samples, write_comparison
from fbdist.storage.folder import ResultFolder


def compare(outputs: "Sequence[str | os.PathLike[str]]", table: "str | os.PathLike[str]") -> int:
    """Test each region across several results, or the regions of one against each other.

    Writes one row per test to the CSV file `table`, and returns the number of rows.
    """
    results = {}
    for location in map(Location.parse, outputs):
        folder = ResultFolder(location)
        folder.summary()
        if str(location) in results:
            raise InputError(f"{location}: is given twice. Give each result once.")
        results[str(location)] = Samples.of_result(folder)
        if not results[str(location)].quantities:
            remedy = "Add regions, analysis.histogram or analysis.measures to its job, and run it again"
            raise InputError(f"{location}: has nothing to compare. {remedy}.")
    return write_comparison(Location.parse(table), results)
