"""`fbdist init`."""

import json
import re
import shlex
import sys
import textwrap
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fbdist.cli.phantom import parse_voxel_size
from fbdist.errors import InputError
from fbdist.tuning.presets import find_preset, method_of, presets

if TYPE_CHECKING:
    from fbdist.files.location import Location
    from fbdist.formats.scan import Scan
    from fbdist.geometry.box import Triple
    from fbdist.geometry.grid import Grid
    from fbdist.stages.modality import FirstJob


def _schema_text() -> str:
    from fbdist.job.schema import job_schema

    return json.dumps(job_schema(), indent=1) + "\n"


def _print_schema(asked: bool) -> None:
    if asked:
        print(_schema_text(), end="")
        raise typer.Exit


def init(
    source: Annotated[
        str, typer.Argument(metavar="INPUT", help="The scan: a file, a folder or a URL; or a list of tiles.")
    ],
    voxel_size: Annotated[
        str | None,
        typer.Option(
            metavar="LENGTH", help='As "1.2 um", or as z, y, x: "3 um, 1 um, 1 um". Default: the file\'s.'
        ),
    ] = None,
    job: Annotated[str, typer.Option(metavar="FILE", help="The job file to write.")] = "job.yaml",
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"A published protocol: {', '.join(presets())}.")
    ] = None,
    dataset: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which array, in a file that holds several.")
    ] = None,
    channel: Annotated[int | None, typer.Option(min=0, metavar="N", help="Which channel, from 0.")] = None,
    time: Annotated[int | None, typer.Option(min=0, metavar="N", help="Which time point, from 0.")] = None,
    axes: Annotated[str | None, typer.Option(metavar="LETTERS", help="The file's axes, as in czyx.")] = None,
    kind: Annotated[
        Literal["dense", "sparse"] | None,
        typer.Option(help="Packed fibres, or lone labelled axons. Default: as the samples look."),
    ] = None,
    fibres: Annotated[
        Literal["bright", "dark"] | None,
        typer.Option(help="How fibres differ from the rest. In dense tissue the mask then keeps only those."),
    ] = None,
    background: Annotated[
        Literal["dark", "bright", "none"] | None,
        typer.Option(help="What lies around the tissue. Default: as the samples look."),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="INPUT holds maps in place of a scan: psoct views, or a ready field.",
        ),
    ] = None,
    schema: Annotated[
        bool,
        typer.Option(
            "--schema", callback=_print_schema, is_eager=True, help="Print the JSON Schema of a job."
        ),
    ] = False,
) -> None:
    """Look at a scan, and write a job for it that runs as it is."""
    from fbdist.files.location import Location
    from fbdist.formats.tile_list import tiles_of
    from fbdist.job.tiles import MOST_TILES
    from fbdist.modalities.table import MODALITIES, modality_named
    from fbdist.tuning import map_starter, starter
    from fbdist.tuning.account import account, cautions
    from fbdist.tuning.survey import Hints, intensity_range, survey
    from fbdist.tuning.tile_sample import TileSample

    voxel_um = parse_voxel_size(voxel_size) if voxel_size else None
    protocol, target = find_preset(preset) if preset else None, Location.parse(job)
    if target.exists():
        raise InputError(f"{target}: already exists, and is left alone. Give another name with --job.")
    hints = Hints(kind, fibres, background)
    if protocol and hints != Hints():
        raise InputError(
            "--preset: cannot go with --kind, --fibres or --background, as it fixes the method. Keep one."
        )
    if method and (hints != Hints() or (protocol and method != method_of(protocol))):
        raise InputError("--method: cannot go with --kind, --fibres, --background or another's --preset.")
    if method and method not in (known := [n for n in MODALITIES if modality_named(n).first_job]):
        raise InputError(f"--method: {method} takes no maps. Give {' or '.join(known)}, or leave it out.")
    chosen = {"dataset": dataset, "channel": channel, "time": time, "axes": axes and axes.lower()}
    modality = modality_named(name := method or method_of(protocol))
    if modality.first_job:
        options = {key: value for key, value in chosen.items() if value is not None}
        first = modality.first_job(Location.parse(source), options)
        _check_maps(first, voxel_um)
        block = map_starter.input_block(first, target, voxel_um, options)
        output = "results/" + _stem(
            Location.parse(source.replace("*", "")) if target.name == "job.yaml" else target
        )
        print(block, end="")
        if protocol:
            _write(target, starter.from_preset(protocol, block, output))
        else:
            _write(target, map_starter.from_maps(first, name, block, output))
        return
    given = Location.parse(source)

    def opened(tile: tuple[Location, dict[str, Any]]) -> "Scan":
        return modality.open(tile[0], **chosen | tile[1])

    tiles = tiles_of(given, MOST_TILES, channel, time)
    scan = opened(tiles[0] if tiles else (given, {}))
    looked_at = TileSample(scan, tiles, opened) if tiles else scan
    if not tiles:
        chosen["dataset"] = scan.selection.dataset  # A pattern at the end of the path has become one.
    options = {key: value for key, value in chosen.items() if value is not None}
    grid = _grid_of(scan, voxel_um)
    found = None if protocol else survey(looked_at, grid, hints)
    lowest, highest = (found.lowest, found.highest) if found else intensity_range(looked_at)
    print(f"{scan.location}: {scan.format}")
    print(f"shape       {' × '.join(f'{n:,}' for n in grid.shape)} (z × y × x)\ntype        {scan.dtype}")
    sides = " × ".join(f"{side:g}" for side in grid.voxel_um)
    print(f"voxel size  {sides} um, {'as given' if voxel_um else 'from the file'}")
    print(f"intensity   {lowest:g} to {highest:g} in the samples")
    for heading, line in account(found, hints, grid) if found else ():
        print(
            textwrap.fill(
                line, 100, initial_indent=f"{heading:<12}", subsequent_indent=" " * 12, break_on_hyphens=False
            )
        )
    for warning in [*scan.warnings, *(cautions(found, hints, grid) if found else ())]:
        print(f"Warning: {warning}", file=sys.stderr)

    block = starter.input_block(
        starter.path_from(target, given if tiles else scan.location), voxel_um, options
    )
    if tiles:
        print(f"tiles       {len(tiles):,} in {given}; the shape is one's, the samples are of many")
        block = block.replace("  path:", "  tiles:", 1) + "  stitching: {flat_field: auto}\n"
    output = "results/" + _stem(
        (given.parent if tiles else scan.location) if target.name == "job.yaml" else target
    )
    if protocol:
        text = starter.from_preset(protocol, block, output)
    else:
        assert found
        text = starter.from_survey(found, hints, grid, scan.dtype.kind in "iu", block, output)
    _write(target, text)


def _check_maps(first: "FirstJob", voxel_um: "Triple | None") -> None:
    _grid_of(scan := first.scan, voxel_um)
    if not voxel_um and first.shape[0] > scan.shape[0] == 1 and not scan.anchored:
        raise InputError(
            f'{scan.location}: states no distance between sections. Give --voxel-size as "z, y, x".'
        )
    for warning in [*scan.warnings, *first.warnings]:
        print(f"Warning: {warning}", file=sys.stderr)


def _write(target: "Location", text: str) -> None:
    from fbdist.tuning import starter

    try:
        target.write_bytes(text.encode())
        (target.parent / starter.SCHEMA_NAME).write_bytes(_schema_text().encode())
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}. Give another --job.") from None
    name = shlex.quote(str(target))
    print(f"\nWrote {target}. Next:\n  fbdist preview {name}\n  fbdist run {name}")


def _grid_of(scan: "Scan", voxel_um: "Triple | None") -> "Grid":

    if voxel_um:
        return scan.with_voxels(voxel_um)
    if scan.stated is None:
        example = "3 um, {:g} um, {:g} um".format(*scan.stated_pixel_um) if scan.stated_pixel_um else "1.2 um"
        raise InputError(f'{scan.location}: {scan.unplaced}. Give it, as in --voxel-size "{example}".')
    return scan.stated


def _stem(location: "Location") -> str:
    return re.sub(r"(\.[A-Za-z][A-Za-z0-9]{0,4})+$", "", location.name).strip(".") or "scan"
