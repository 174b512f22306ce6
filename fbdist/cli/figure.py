"""`fbdist figure`."""

import logging
import re
from typing import Annotated

import typer

from fbdist.cli.export import Force, writing_to
from fbdist.errors import InputError
from fbdist.words import BOX_EXAMPLE


def figure(
    out: Annotated[str, typer.Argument(metavar="OUT", help="The output folder of a run.")],
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A .png, .pdf or .svg; or, turning, a .gif, .webp or .mp4.")
    ] = "figure.png",
    show: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAMES",
            help="Lowest first: scan, directions, a map, regions, fod, tensors, sticks, streamlines.",
        ),
    ] = None,
    view: Annotated[str, typer.Option(metavar="AXIS", help="Look along z, y or x at a plane; or 3d.")] = "z",
    at: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="The plane's place. Default: in fibre.")
    ] = None,
    slab: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Show this thickness about the plane.")
    ] = None,
    box: Annotated[str | None, typer.Option(metavar="RANGES", help=f"Only a part, as {BOX_EXAMPLE}.")] = None,
    camera: Annotated[
        str | None, typer.Option(metavar="RIGHT,UP", help="Go around by these degrees.")
    ] = None,
    colour_by: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Of streamlines: direction, cluster, region, source, a value or a map."
        ),
    ] = "direction",
    limits: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="The ends of a colour scale.")
    ] = None,
    region: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help='Only streamlines through this region or structure, as "CP left".'),
    ] = None,
    count: Annotated[int, typer.Option(metavar="N", help="At most this many streamlines, at random.")] = 3000,
    size: Annotated[
        int | None, typer.Option(metavar="PIXELS", help="The longer side. Default: 1800, or 720 for a movie.")
    ] = None,
    white: Annotated[bool, typer.Option("--white", help="On white, in place of black.")] = False,
    title: Annotated[str, typer.Option(metavar="TEXT", help="A heading.")] = "",
    frames: Annotated[int, typer.Option(metavar="N", help="In one turn of a movie.")] = 60,
    force: Force = False,
) -> None:
    """Draw a plane, a slab or a 3D view of a result, for a paper or a talk."""
    from fbdist.api import drawing

    logging.basicConfig(format="Warning: %(message)s")
    ranges = {
        text.partition("=")[0]: _pair("--limits", text.partition("=")[2], "fa=0:1") for text in limits or []
    }
    with writing_to(file, force) as target:
        drawing.figure(
            out,
            file,
            show,
            view=view,
            at=at,
            slab=slab,
            box=box,
            camera=_pair("--camera", camera, "30,20") if camera else None,
            colour_by=colour_by,
            limits=ranges,
            region=region or (),
            count=count,
            size=size,
            white=white,
            title=title,
            frames=frames,
        )
    print(f"Wrote {target}")


def _pair(flag: str, text: str, example: str) -> tuple[float, float]:
    try:
        first, second = map(float, re.split("[,:]", text))
    except ValueError:
        raise InputError(f"{flag}: {text!r} is not two numbers. Write it like {example}.") from None
    return first, second
