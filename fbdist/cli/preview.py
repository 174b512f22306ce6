"""`fbdist preview`."""

import sys
from typing import Annotated

import typer

from fbdist.cli import options
from fbdist.errors import InputError

_LARGE_VOXELS = 2**27
_MOST_SCALES = 6


def preview(
    job: options.JobFile,
    sigma: Annotated[
        str | None,
        typer.Option(metavar="LENGTHS", help='As "1 vox, 2 vox". Default: ½, 1 and 2 × the job\'s.'),
    ] = None,
    rho: Annotated[str | None, typer.Option(metavar="LENGTHS", help="Likewise.")] = None,
    region: Annotated[
        str | None, typer.Option(metavar="NAME", help='Look at this region or structure, as "CP left".')
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="Z,Y,X", help='Look at this point, as "1 mm, 80 um, 300 vox".')
    ] = None,
    output: Annotated[
        str | None, typer.Option(metavar="FILE", help="The PNG to write. Default: JOB-preview.png.")
    ] = None,
    settings: options.Settings = None,
) -> None:
    """Draw the mask, what is ignored and streamlines at a few places, and directions at several σ and ρ."""
    loaded = options.load(job, settings)
    if region is not None and at:
        raise InputError("--at: cannot go with --region. Keep one.")
    if output and not output.lower().endswith(".png"):
        raise InputError(f"--output: {output} does not end in .png. Name the picture to write.")

    from fbdist.files.location import Location
    from fbdist.pipeline import make_plan
    from fbdist.tuning.contact_sheet import contact_sheet, place_of
    from fbdist.tuning.places import given_point, parse_lengths, region_middle
    from fbdist.tuning.preview import make_preview

    sigmas, rhos = (
        parse_lengths(f, text) if text else None for f, text in (("--sigma", sigma), ("--rho", rho))
    )
    if max(len(sigmas or []), len(rhos or [])) > _MOST_SCALES:
        raise InputError(f"--sigma and --rho: take at most {_MOST_SCALES} lengths each. Give fewer.")
    plan = make_plan(loaded)
    if plan.whole_grid.box.size > _LARGE_VOXELS:
        print("Reading samples of the scan, and then a crop of it.", file=sys.stderr, flush=True)
    point = given_point(plan.grid, parse_lengths("--at", at)) if at else None
    found = make_preview(plan, sigmas, rhos, point if region is None else region_middle(plan, region))

    file = Location.parse(job)
    target = Location.parse(output) if output else file.parent / f"{file.name.rsplit('.', 1)[0]}-preview.png"
    try:
        target.write_bytes(contact_sheet(found))
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}. Give another --output.") from None
    if found.left_out:
        print(f"Warning: a preview goes without {', '.join(found.left_out)}.", file=sys.stderr)
    if not any(cell.field and cell.field.has_fibre().any() for row in found.cells for cell in row):
        print(
            "Warning: the mask leaves nothing here. Loosen it, or look elsewhere with --at.", file=sys.stderr
        )
    print(f"Wrote {target}: slices at {'; '.join(place_of(site.grid) for site in found.sites)}")
