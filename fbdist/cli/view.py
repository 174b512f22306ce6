"""`fbdist view`."""

import contextlib
import sys
from typing import Annotated

import typer


def view(
    out: Annotated[str, typer.Argument(metavar="OUT", help="The output folder of a run, local or on S3.")],
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="Default: the result's own.")] = 0,
) -> None:
    """Explore a result of any size in Neuroglancer, served read-only on this machine's loopback."""
    from fbdist.files.location import Location
    from fbdist.storage.folder import ResultFolder
    from fbdist.viewer.server import Viewer

    with Viewer(ResultFolder(Location.parse(out)), port) as viewer:
        for warning in viewer.scene.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        print(f"Viewer: {viewer.url}\nReport: {viewer.url}report.html")
        print(f"On another machine, first run: ssh -N -L {viewer.port}:127.0.0.1:{viewer.port} THIS_HOST")
        print("Ctrl-C stops it.", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            viewer.serve_forever()
