"""Arguments that several commands share."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from fbdist.job.load import LoadedJob

JobFile = Annotated[str, typer.Argument(metavar="JOB", help="The job file.")]
Output = Annotated[
    str | None, typer.Option("--output", metavar="URL", help="Use this folder for the result.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help='Override a key, as in --set "orientation.rho=4 vox".'),
]
Workers = Annotated[
    int | None,
    typer.Option(
        "--workers", min=0, metavar="N", help="Default: as cores and memory allow. 0: in this process."
    ),
]
Address = Annotated[
    str | None,
    typer.Option("--address", metavar="RAY", help="Use a running Ray cluster: HOST:PORT, or auto."),
]
ResultFolder = Annotated[str, typer.Argument(metavar="OUT", help="The output folder of a run.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def load(job: str, settings: list[str] | None, output: str | None = None) -> "LoadedJob":
    from fbdist.job.document import parse_setting
    from fbdist.job.load import load_job

    return load_job(job, dict(map(parse_setting, settings or [])), output)
