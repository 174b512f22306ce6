"""What `init` saw, in words, with the flag that changes each guess."""

from collections.abc import Iterator

from fbdist.geometry.grid import Grid
from fbdist.methods.patches import CLEAR, COARSE_UM
from fbdist.tuning.survey import OTHER_SHADE, Hints, Survey
from fbdist.words import format_length


def account(found: Survey, hints: Hints, grid: Grid) -> Iterator[tuple[str, str]]:
    """Headings and their lines."""
    where, other = "a section of " * (grid.shape[0] == 1), OTHER_SHADE[found.fibres]
    if found.kind == "sparse":
        seen = (
            "as given"
            if hints.kind
            else "few, thin and long on a plain ground; if they are packed, give --kind dense"
        )
        yield "kind", f"{where}sparse axons, {seen}"
        yield (
            "fibres",
            f"{found.fibres}, "
            + ("as given" if hints.fibres else f"by their outliers; if not, give --fibres {other}"),
        )
        return
    yield (
        "kind",
        f"{where}dense tissue"
        + (", as given" if hints.kind else "; for lone labelled axons, give --kind sparse"),
    )
    if ground := found.ground:
        flags = "" if hints.background else f"; if not, give --background {OTHER_SHADE[ground.shade]} or none"
        yield (
            "background",
            f"{ground.shade}, {ground.share:.0%} of the samples, which the mask leaves out{flags}",
        )
    elif not hints.background:
        yield (
            "background",
            "none that stands apart from the tissue; if there is one, give --background dark or bright",
        )
    if hints.fibres:
        kept = (
            f"only the {found.fibres}er tissue"
            if found.margin is not None
            else "all tissue, as it is all alike"
        )
        yield "fibres", f"{found.fibres}, as given; the mask keeps {kept}"
    else:
        yield (
            "fibres",
            (
                f"probably {found.fibres}, which is a guess, so the mask keeps all tissue; "
                f"to keep only white matter, give --fibres {found.fibres} or --fibres {other}"
            ),
        )
    if found.ignored is not None:
        yield (
            "obstacles",
            f"{found.ignored:.0%} of the sampled tissue is not like its fibres, and will be ignored",
        )
    clarity = found.patches.typical("clarity")
    yield (
        "texture",
        f"{'clear' if clarity > CLEAR else 'weak'} at σ {found.sigma_vox:g} vox (clarity {clarity:.2f} of 1)",
    )


def cautions(found: Survey, hints: Hints, grid: Grid) -> Iterator[str]:
    if found.kind == "sparse":
        return
    if hints.kind == "sparse":
        yield (
            "--kind sparse: the samples show nothing that stands clear of the ground, so the job is for "
            "dense tissue."
        )
    if hints.background in ("dark", "bright") and not found.ground:
        yield f"--background: the samples show no {hints.background} background. Set a threshold under mask."
    if grid.vox_um >= COARSE_UM and found.patches.typical("clarity") < CLEAR:
        yield (
            f"voxels of {format_length(grid.vox_um)} are too coarse to show fibres. Directions will follow "
            "the outlines of the anatomy, and may lie across its fibres."
        )
    elif found.patches.are_edges:
        yield (
            "the samples show outlines with no grain along them, so directions will follow edges rather "
            "than texture."
        )
    elif found.patches.are_noise:
        yield "the samples show no oriented texture at any scale, so directions may be chance."
