"""`fbdist cohort`."""

import sys
from typing import Annotated

import typer


def cohort(
    table: Annotated[
        str, typer.Argument(metavar="TABLE", help="A CSV file with the columns result, group and covariates.")
    ],
    output: Annotated[str, typer.Option(metavar="FOLDER", help="For the tables and the report.")] = "cohort",
    reference: Annotated[
        str | None,
        typer.Option(metavar="GROUP", help="What the others are compared with. Default: the controls."),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Test just this structure, region or bundle. May be repeated."),
    ] = None,
) -> None:
    """Compare groups of animals by structure, region and bundle."""
    from fbdist.api.comparing import run_cohort
    from fbdist.cohorts.writing import place_of, verdict

    found = run_cohort(table, output, reference, only or ())
    for warning in found.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(verdict(found))
    lines = (
        f"{place_of(t.of)}: {t.of.measure}, {t.group} against {t.reference}"
        for t in found.tests
        if t.significant
    )
    for line in list(dict.fromkeys(lines))[:20]:
        print(f"  {line}")
    print(f"Wrote {output}/report.html")
