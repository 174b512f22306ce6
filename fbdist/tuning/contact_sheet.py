"""A preview as one picture."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from fbdist.figures import colours
from fbdist.figures.colours import Pixels
from fbdist.figures.lines import draw
from fbdist.figures.maps import spelt
from fbdist.figures.sheet import MARGIN, Canvas
from fbdist.geometry.grid import Grid
from fbdist.methods.field import FRACTION_UNIT
from fbdist.tuning.preview import Cell, Preview, Site
from fbdist.words import format_length

PANEL, SITE_PANEL, LABEL, HEAD = 192, 384, 26, 44
_GAP, _FOOT, _LEGEND = 3, 62, 56
_MASK_TINT, _IGNORED_TINT = (40, 120, 255), (255, 220, 0)


def contact_sheet(preview: Preview) -> bytes:
    """A row for each site. Then a row for each ρ, with each σ's direction colour, FA and mask."""
    _, height_um, width_um = preview.grid.extent_um
    pixel_um = max(height_um, width_um) / PANEL
    size = _size_of(preview.grid, PANEL)
    across, down = 3 * (PANEL + _GAP) + MARGIN, size[1] + LABEL
    rows, sites = preview.cells, [list(_site_panels(site, preview.flat)) for site in preview.sites]
    head = HEAD + len(sites) * (SITE_PANEL + LABEL) + _LEGEND
    width = MARGIN + max(across * len(rows[0]), len(sites[0]) * (SITE_PANEL + _GAP) + MARGIN)
    sheet = Canvas(width, head + down * len(rows) + _FOOT)

    def paste(pixels: Pixels, x: int, y: int) -> None:
        sheet.paste(_resized(pixels, size), x, y)

    sheet.text(
        MARGIN,
        20,
        "The job at " + ("one place" if len(sites) == 1 else f"{len(sites)} places") + "  x→ y↓",
        size=16,
    )
    for j, (site, panels) in enumerate(zip(preview.sites, sites, strict=True)):
        top = HEAD + j * (SITE_PANEL + LABEL)
        wide = format_length(site.grid.extent_um[2])
        sheet.text(MARGIN, top + LABEL // 2, f"{place_of(site.grid)}; {wide} wide")
        for n, (label, panel) in enumerate(panels):
            sheet.paste(panel, MARGIN + n * (SITE_PANEL + _GAP), top + LABEL)
            sheet.paste(
                np.zeros((18, 8 * len(label) + 6), np.uint8), MARGIN + n * (SITE_PANEL + _GAP), top + LABEL
            )
            sheet.text(MARGIN + n * (SITE_PANEL + _GAP) + 3, top + LABEL + 9, label)

    scan = _grey(preview.scan)
    quality = rows[0][0].quality
    legend = (
        f"direction, {spelt(quality)} (0 to 1 on this scale) and mask" if quality else "direction and mask"
    )
    sheet.text(MARGIN, head - _LEGEND // 2, f"The first place: {legend}", size=16)
    if quality:
        sheet.paste(np.repeat(colours.EVEN[None], 8, 0), MARGIN, head - 12)
    for j, row in enumerate(rows):
        for i, cell in enumerate(row):
            left, top = MARGIN + i * across, head + j * down
            kept = np.mean(cell.field.maps["mask"]) if cell.field else 0
            scales = "".join(
                f"{name} {size}   " for name, size in (("σ", cell.sigma), ("ρ", cell.rho)) if size
            )
            sheet.text(left, top + LABEL // 2 + 2, f"{scales}mask keeps {kept:.0%}")
            for n, panel in enumerate(_panels(cell, scan, preview.flat)):
                paste(panel, left + n * (PANEL + _GAP), top + LABEL)
    sheet.scale_bar(pixel_um)
    sheet.direction_key(preview.flat)
    return sheet.png()


def _size_of(grid: Grid, side: int) -> tuple[int, int]:
    _, height_um, width_um = grid.extent_um
    pixel_um = max(height_um, width_um) / side
    return max(1, round(width_um / pixel_um)), max(1, round(height_um / pixel_um))


def _resized(pixels: Pixels, size: tuple[int, int]) -> Pixels:
    way = Image.Resampling.NEAREST if max(pixels.shape[:2]) <= max(size) else Image.Resampling.BOX
    return np.asarray(Image.fromarray(pixels).resize(size, way))


def _grey(scan: NDArray[Any]) -> Pixels:
    return colours.scaled(scan, *colours.display_range([scan]))


def _site_panels(site: Site, flat: bool) -> Iterator[tuple[str, Pixels]]:
    scan, size = _grey(site.scan), _size_of(site.grid, SITE_PANEL)

    def tinted(where: NDArray[np.bool_], tint: tuple[int, int, int]) -> Pixels:
        grey = scan[..., None]
        return _resized(
            np.where(where[..., None], 0.6 * grey + 0.4 * np.array(tint), grey).astype(np.uint8), size
        )

    mask = site.field.maps["mask"][0] != 0 if site.field else np.zeros(scan.shape, np.bool_)
    yield "scan", _resized(scan, size)
    yield f"mask {mask.mean():.0%}", tinted(mask, _MASK_TINT)
    if site.ignored is not None:
        yield f"ignored {site.ignored.mean():.0%}", tinted(site.ignored, _IGNORED_TINT)
    if site.streamlines is not None:
        camera = np.eye(3, dtype=np.float32) * np.float32(size[0] / site.grid.extent_um[2])
        corner = np.divide(site.grid.voxel_um[::-1], -2, dtype=np.float32)
        lines = draw(site.streamlines, camera, corner, size[::-1], flat, lit=False)
        ground = Image.fromarray(_resized(scan - scan // 3, size)).convert("RGB")
        ground.paste(lines, mask=lines)
        yield "streamlines", np.asarray(ground)


def place_of(grid: Grid) -> str:
    middle = grid.points_um([n // 2 for n in grid.shape[::-1]])[::-1]
    return ", ".join(f"{axis} = {format_length(um)}" for axis, um in zip("zyx", middle, strict=True))


def _panels(cell: Cell, scan: Pixels, flat: bool) -> Iterator[Pixels]:
    if cell.field is None:
        yield (scan // 2).astype(np.uint8)
        return
    yield colours.over(colours.direction_colour(cell.field.directions[:, 0], flat), scan)
    if cell.quality:
        values = cell.field.maps[cell.quality][0]
        yield colours.EVEN[colours.scaled(values, 0, FRACTION_UNIT)] * (values != 0)[..., None]
    yield (cell.field.maps["mask"][0] != 0) * np.uint8(255)
