"""`fbdist phantom`."""

import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fbdist.errors import InputError
from fbdist.phantoms.catalogue import PHANTOMS, write_phantom

if TYPE_CHECKING:
    from fbdist.geometry.box import Shape, Triple

_AXONS = "The phantom axons, with defaults"


def _axons(least: float, most: float, text: str) -> Any:
    return typer.Option(min=least, max=most, help=text, rich_help_panel=_AXONS)


def phantom(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(PHANTOMS)}.")],
    out: Annotated[str, typer.Argument(metavar="OUT", help="A new folder, such as scan.ome.zarr.")],
    shape: Annotated[
        str | None, typer.Option(metavar="Z,Y,X", help="In voxels. One number gives a cube.")
    ] = None,
    voxel_size: Annotated[
        str | None, typer.Option(metavar="LENGTH", help='As "1 um", or as z, y, x: "3 um, 1 um, 1 um".')
    ] = None,
    noise: Annotated[float | None, typer.Option(min=0, help="As a fraction of the fibres' contrast.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**62, help="Decides the texture and the noise.")] = 0,
    obstacles: Annotated[float | None, _axons(0, 0.5, "The share of cells and vessels; 0.07.")] = None,
    contrast: Annotated[float | None, _axons(-1, 1, "Theirs: 1 is black, and -1 white; 1.")] = None,
    cell_radius: Annotated[float | None, _axons(1, 100, "In voxels; 4.5.")] = None,
    vessel_radius: Annotated[float | None, _axons(1, 100, "In voxels; 4.")] = None,
    axon_spacing: Annotated[float | None, _axons(2, 100, "In voxels; 5.")] = None,
    undulation: Annotated[float | None, _axons(0, 5, "How many voxels axons wander aside; 1.")] = None,
    give_way: Annotated[float | None, _axons(0, 1, "At 0, obstacles cut axons, which else part; 1.")] = None,
    drift: Annotated[float | None, _axons(0, 0.9, "The share by which brightness varies; 0.15.")] = None,
    crossing: Annotated[float | None, _axons(0, 90, "A second bundle's angle, in degrees.")] = None,
    sheets: Annotated[float | None, _axons(0, 1000, "Bundles cross in sheets of so many voxels.")] = None,
    dark_fibres: Annotated[
        bool, typer.Option("--dark-fibres", help="Write the negative.", rich_help_panel=_AXONS)
    ] = False,
) -> None:
    """Write a synthetic scan of any size, with its true directions."""
    from fbdist.files.location import Location
    from fbdist.phantoms.options import Options, Tissue

    given = {key: value for key, value in locals().items() if key in Tissue.__annotations__}
    chosen = {key: value for key, value in given.items() if value is not None and value is not False}
    if sheets and not crossing:
        raise InputError("--sheets: only crossing bundles lie in sheets. Give --crossing too.")
    location = Location.parse(out)
    options = Options(
        _shape(shape) if shape else None,
        parse_voxel_size(voxel_size) if voxel_size else None,
        noise,
        seed,
        Tissue(**chosen) if chosen else None,
    )
    try:
        write_phantom(name, location, options)
    except OSError as error:
        raise InputError(f"{location}: cannot be written: {error.strerror}. Give another path.") from None
    print(f"Wrote {location}")


def _shape(text: str) -> "Shape":
    parts = re.split(r"\s*[,x×]\s*|\s+", text.strip())
    if len(parts) not in (1, 3) or not all(part.isdecimal() and int(part) for part in parts):
        raise InputError(f"--shape: {text!r} is not a shape. Write one number, or three as 64,128,128.")
    z, y, x = (parts * 3)[:3]
    return int(z), int(y), int(x)


def parse_voxel_size(text: str) -> "Triple":
    from fbdist.job.units import parse_length

    try:
        sides = [parse_length(part, allow_vox=False).um() for part in re.split(r"(?<=[^\d\s])\s*,", text)]
    except ValueError as error:
        raise InputError(f"--voxel-size: {error}") from None
    if len(sides) not in (1, 3) or min(sides) <= 0:
        raise InputError('--voxel-size: give one length above zero, or three as z, y, x: "3 um, 1 um, 1 um".')
    z, y, x = (sides * 3)[:3]
    return z, y, x
