"""`fbdist export`."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from fbdist.errors import InputError
from fbdist.words import BOX_EXAMPLE

if TYPE_CHECKING:
    from fbdist.files.location import Location

Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


def export(
    out: Annotated[str, typer.Argument(metavar="OUT", help="The output folder of a run.")],
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="Streamlines as .tck, .trk, .trx, .vtp or .csv; a map as .nii.gz, .ome.tif or .vti.",
        ),
    ],
    map: Annotated[
        str | None,
        typer.Option("--map", metavar="NAME", help="Write this map, such as fa, fod or directions."),
    ] = None,
    box: Annotated[
        str | None,
        typer.Option(
            metavar="RANGES", help=f"Only what touches a box, as {BOX_EXAMPLE}; other axes are whole."
        ),
    ] = None,
    region: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help='Only streamlines through this region or structure, as "CP left".'),
    ] = None,
    mask: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Only streamlines through this volume's nonzero voxels."),
    ] = None,
    label: Annotated[int | None, typer.Option(metavar="N", help="Use just this label of --mask.")] = None,
    cluster: Annotated[
        int | None, typer.Option(metavar="N", help="Only the streamlines of a cluster.")
    ] = None,
    direction: Annotated[
        str | None,
        typer.Option(metavar="AXIS", help="Only streamlines that run mainly along x, y or z, or near 1,0,1."),
    ] = None,
    within: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="At most this far from --direction.")
    ] = None,
    beyond: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="More than this far from --direction.")
    ] = None,
    count: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="At most this many, at random.")
    ] = None,
    random_seed: Annotated[int, typer.Option(min=0, metavar="N", help="Decides which.")] = 0,
    centroids: Annotated[bool, typer.Option("--centroids", help="Take the clusters' centroids.")] = False,
    level: Annotated[int, typer.Option(min=0, metavar="N", help="Of --map: this level of its pyramid.")] = 0,
    rgb: Annotated[bool, typer.Option("--rgb", help="Write --map directions as colours.")] = False,
    force: Force = False,
) -> None:
    """Write some or all of a result's streamlines, or one of its maps, for other tools."""
    from fbdist.api.result import open_result
    from fbdist.job.places import parse_box

    corners = parse_box(box) if box is not None else None
    if label is not None and mask is None:
        raise InputError("--label: says which voxels of --mask to use. Give --mask too.")
    if direction is None and (within is not None or beyond is not None):
        raise InputError("--within and --beyond: are angles from an axis. Give --direction too.")
    result = open_result(out)
    with writing_to(file, force) as target:
        if map is not None:
            if region or mask or direction or centroids or cluster is not None or count is not None:
                raise InputError("--map: can be cut by --box only. Drop the options that choose streamlines.")
            print(
                "; ".join(
                    [f"Wrote {target}", *result.image(map).level(level).save(file, *corners or (), rgb=rgb)]
                )
            )
            return
        if level or rgb:
            raise InputError("--level and --rgb: are for a map. Give --map too.")
        if target.name.lower().endswith((".nii", ".nii.gz", ".tif", ".tiff", ".vti")):
            raise InputError(f"{target}: is an image. Say which map it is to hold, as in --map fa.")
        chosen = result.centroids if centroids else result.streamlines
        for name in region or []:
            chosen = chosen.through_region(name)
        chosen = chosen if cluster is None else chosen.in_cluster(cluster)
        chosen = chosen if corners is None else chosen.through_box(*corners)
        chosen = chosen if mask is None else chosen.through_mask(mask, label)
        chosen = chosen if direction is None else chosen.in_direction(_axis(direction), within, beyond)
        chosen = chosen if count is None else chosen.sample(count, random_seed)
        chosen.save(file)
        print(f"Wrote {len(chosen):,} {'centroids' if centroids else 'streamlines'} to {target}")


@contextlib.contextmanager
def writing_to(path: str, force: bool) -> Iterator["Location"]:
    from fbdist.files.location import Location

    target = Location.parse(path)
    if not force and target.exists():
        raise InputError(f"{target}: already exists, and is left alone. Give a new path, or --force.")
    try:
        yield target
    except OSError as error:
        raise InputError(
            f"{target}: cannot be written: {error.strerror or error}. Give another path."
        ) from None


def _axis(text: str) -> str | list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return text
