"""`fbdist compare`."""

import sys
from typing import Annotated

import typer

from fbdist.cli.export import Force, writing_to


def compare(
    outs: Annotated[list[str], typer.Argument(metavar="OUT...", help="The output folders of runs.")],
    table: Annotated[
        str, typer.Option("--table", metavar="FILE", help="The CSV file to write.")
    ] = "comparison.csv",
    force: Force = False,
) -> None:
    """Test FA and streamline measures between results, region by region, or between one result's regions."""
    from fbdist.api import comparing

    with writing_to(table, force) as target:
        count, warnings = comparing.run_comparison(outs, table)
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    lacking = "" if count else ": give two results with something in common, or one with two regions"
    print(f"Wrote {count:,} tests to {target}{lacking}")
