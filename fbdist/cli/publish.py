"""`fbdist publish`."""

import sys
from typing import Annotated

import typer

from fbdist.cli.export import writing_to
from fbdist.errors import InputError


def publish(
    out: Annotated[str, typer.Argument(metavar="OUT", help="The output folder of a run, local or on S3.")],
    dest: Annotated[str, typer.Argument(metavar="DEST", help="A new folder, or a place in a bucket.")],
    size: Annotated[
        str, typer.Option(metavar="BYTES", help="The most for images and streamlines. Fine levels go first.")
    ] = "1 GiB",
) -> None:
    """Write the report and the viewer as static files, for any web server."""
    from fbdist.files.location import Location
    from fbdist.job.units import parse_bytes
    from fbdist.storage.folder import ResultFolder
    from fbdist.viewer import publishing

    try:
        most_bytes = parse_bytes(size)
    except ValueError as error:
        raise InputError(f"--size: {error}") from None
    with writing_to(dest, force=True) as target:
        for note in publishing.publish(ResultFolder(Location.parse(out)), target, most_bytes):
            print(f"Note: {note}", file=sys.stderr)
    print(f"Published: {target / 'index.html'}")
    print("Open it through a web server; browsers do not run the viewer from a file.")
