"""`fbdist verify`."""

import json
import sys
from contextlib import closing
from typing import Annotated

import typer

from fbdist.cli import options

_SHOWN = 50


def verify(
    out: options.ResultFolder,
    workers: Annotated[
        int | None, typer.Option("--workers", min=0, metavar="N", help="Default: none, or all of a cluster.")
    ] = None,
    address: options.Address = None,
    as_json: options.AsJson = False,
) -> None:
    """Find missing or corrupt chunks and files, and mark them for the next run. Exits 1 if there are any."""
    from fbdist.api.verifying import verify_folder
    from fbdist.files.location import Location
    from fbdist.runtime.pools import LazyPool
    from fbdist.runtime.progress import Progress, progress_for
    from fbdist.storage.folder import ResultFolder

    progress = Progress() if as_json else progress_for(sys.stderr)
    with closing(LazyPool(workers if address else workers or 0, 2**30, address)) as pool:
        found = verify_folder(ResultFolder(Location.parse(out)), pool, progress)
    damaged = found["damaged"]
    if as_json:
        print(json.dumps(found, indent=1))
    elif damaged:
        for path, fault in list(damaged.items())[:_SHOWN]:
            print(f"{fault}: {path}")
        print(
            f"{len(damaged):,} of {found['objects']:,} objects are damaged. Run the job again to mend them."
        )
    else:
        print(
            f"All {found['objects']:,} objects are intact." + " The run is unfinished." * found["unfinished"]
        )
    if damaged:
        raise typer.Exit(1)
