"""A preview as one picture."""

from collections.abc import Iterator

import numpy as np
from PIL import Image

from fbdist.figures import colours
from fbdist.figures.colours import Pixels
from fbdist.figures.maps import spelt
from fbdist.figures.sheet import MARGIN, Canvas
from fbdist.methods.field import FRACTION_UNIT
from fbdist.tuning.preview import Cell, Preview
from fbdist.words import format_length

PANEL, LABEL, HEAD = 192, 26, 44
_GAP, _FOOT = 3, 62


def contact_sheet(preview: Preview) -> bytes:
    """The scan, and below it a row for each ρ. Each σ there has its direction colour, FA and mask."""
    _, height_um, width_um = preview.grid.extent_um
    pixel_um = max(height_um, width_um) / PANEL
    size = max(1, round(width_um / pixel_um)), max(1, round(height_um / pixel_um))
    across, down = 3 * (PANEL + _GAP) + MARGIN, size[1] + LABEL
    rows = preview.cells
    sheet = Canvas(MARGIN + across * len(rows[0]), HEAD + down * (1 + len(rows)) + _FOOT)

    def paste(pixels: Pixels, x: int, y: int) -> None:
        way = Image.Resampling.NEAREST if max(pixels.shape[:2]) <= PANEL else Image.Resampling.BOX
        sheet.paste(np.asarray(Image.fromarray(pixels).resize(size, way)), x, y)

    scan = colours.scaled(preview.scan, *colours.display_range([preview.scan]))
    quality = next((_quality(cell) for row in rows for cell in row if cell.field), "fa")
    sheet.text(MARGIN, 20, f"Preview at {place_of(preview)}", size=16)
    sheet.text(MARGIN, HEAD + LABEL // 2, "The scan  x→ y↓")
    paste(scan, MARGIN, HEAD + LABEL)
    legend = (
        f"direction, {spelt(quality)} (0 to 1 on this scale) and mask" if quality else "direction and mask"
    )
    sheet.text(2 * MARGIN + PANEL, HEAD + LABEL + 8, f"Below: {legend}")
    if quality:
        sheet.paste(np.repeat(colours.HEAT[None], 12, 0), 2 * MARGIN + PANEL, HEAD + LABEL + 22)
    for j, row in enumerate(rows):
        for i, cell in enumerate(row):
            left, top = MARGIN + i * across, HEAD + (j + 1) * down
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


def place_of(preview: Preview) -> str:
    grid = preview.grid
    middle = grid.points_um([n // 2 for n in grid.shape[::-1]])[::-1]
    return ", ".join(f"{axis} = {format_length(um)}" for axis, um in zip("zyx", middle, strict=True))


def _quality(cell: Cell) -> str | None:
    """The map that says how clear the directions are."""
    return next((name for name in ("fa", "coherence") if cell.field and name in cell.field.maps), None)


def _panels(cell: Cell, scan: Pixels, flat: bool) -> Iterator[Pixels]:
    if cell.field is None:
        yield (scan // 2).astype(np.uint8)
        return
    yield colours.over(colours.direction_colour(cell.field.directions[:, 0], flat), scan)
    if name := _quality(cell):
        yield colours.HEAT[colours.scaled(cell.field.maps[name][0], 0, FRACTION_UNIT)]
    yield (cell.field.maps["mask"][0] != 0) * np.uint8(255)
