"""`fbdist sweep`."""

import sys
from typing import Annotated, Any

import typer

from fbdist.cli import options


def sweep(
    inbox: Annotated[str, typer.Argument(metavar="INBOX", help="A folder or bucket of scans.")],
    job: Annotated[
        str, typer.Option("--job", metavar="TEMPLATE", help="The job, less input.path and output.")
    ],
    output: Annotated[str, typer.Option("--output", metavar="ROOT", help="Gets one result for each scan.")],
    settle: Annotated[
        float, typer.Option("--settle", min=0, metavar="SECONDS", help="Skip scans modified this recently.")
    ] = 0,
    workers: options.Workers = None,
    address: options.Address = None,
    settings: options.Settings = None,
) -> None:
    """Process each new or changed scan of an inbox. Exits 1 if any failed."""
    from fbdist.files.location import Location
    from fbdist.job.document import parse_setting
    from fbdist.runtime.progress import progress_for
    from fbdist.sweep.sweeper import Sweeper

    def tell(scan: dict[str, Any]) -> None:
        print(": ".join(filter(None, [scan["name"], scan["status"], scan["message"]])), flush=True)

    scans, template, root = map(Location.parse, (inbox, job, output))
    overrides, progress = dict(map(parse_setting, settings or [])), progress_for(sys.stderr)
    summary = Sweeper(scans, template, root, settle, overrides, workers, address, progress).sweep(tell)
    counts = ", ".join(f"{count} {status}" for status, count in summary["counts"].items() if count)
    print(f"{counts or 'No scans'}: {root / 'index.html'}")
    if not summary["ok"]:
        failed = [scan["name"] for scan in summary["scans"] if scan["status"] == "failed"]
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
        raise typer.Exit(1)
