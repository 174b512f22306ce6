"""`fbdist difference`."""

from typing import Annotated

import typer


def difference(
    out: Annotated[str, typer.Argument(metavar="OUT", help="The output folder of a run.")],
    other: Annotated[str, typer.Argument(metavar="OTHER", help="That of another run on the same scan.")],
    dest: Annotated[str, typer.Argument(metavar="DEST", help="A new folder for the map, tables and figure.")],
) -> None:
    """Give the angle between two results' directions as a map, a histogram and a scatter."""
    from fbdist.api.differences import write_difference

    print(f"Wrote {dest}: {write_difference(out, other, dest)}")
