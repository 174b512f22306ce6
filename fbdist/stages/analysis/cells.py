"""The peaks and the dispersion of each cell's FOD."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.tiling import Tiling, rounded_block
from fbdist.methods.bingham import dispersion
from fbdist.methods.field import DIRECTION_UNIT, stored_directions
from fbdist.methods.peaks import MOST_PEAKS, find_peaks
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding, Layer, write_together
from fbdist.storage.tally import Tally

_SIDE, _FLAT_SIDE = 32, 192


class CellProducts(BlockStage):
    """With `flat`, peaks and ODI are those in the plane, and there is no DA."""

    name = "fod_peaks"

    def __init__(self, draft: Draft, fod: Layer, density: Layer, flat: bool) -> None:
        self.fod, self.flat = fod, flat
        scalars = [*(f"peak{n + 1}_amplitude" for n in range(MOST_PEAKS)), "odi", *["da"] * (not flat)]
        encodings = dict.fromkeys(scalars, Encoding("float32")) | {
            "fod_peaks": Encoding("int16", DIRECTION_UNIT, 3 * MOST_PEAKS, "axis"),
            "multiple_pathways": Encoding("uint8", kind="label"),
        }
        self.layers = [draft.folder.layer(name, fod.grid, encoding) for name, encoding in encodings.items()]
        self.extent = fod.extent
        for layer in self.layers:
            layer.extent = fod.extent
            if layer.name in ("odi", "da"):
                layer.where(density)
        self.reads, self.writes, self.settings = [fod], self.layers, {"flat": flat}
        side = min(_FLAT_SIDE if flat else _SIDE, draft.job.execution.block or _FLAT_SIDE)
        block: Shape = rounded_block(fod.grid.shape, side, flat=flat)
        self.tiling = Tiling(fod.grid.shape, block)
        self.task_bytes = Box.of(block).size * (3 * fod.encoding.voxel_bytes + 600) + 2**23

    def process_block(self, box: Box) -> Tally:
        fod = self.fod.read(box)
        directions, amplitudes = find_peaks(fod, self.flat)
        values = dict(zip(("odi", "da"), dispersion(fod, self.flat), strict=True))
        values |= {f"peak{n + 1}_amplitude": amplitude for n, amplitude in enumerate(amplitudes)}
        several = amplitudes[1] > 0
        stored: dict[str, NDArray[Any]] = {
            "fod_peaks": stored_directions(directions.reshape(-1, *box.shape)),
            **values,
        }
        stored["multiple_pathways"] = several.view(np.uint8)
        write_together(box, [(layer, stored[layer.name]) for layer in self.layers])
        return {"cells": int(np.count_nonzero(fod[0])), "with several": int(np.count_nonzero(several))}

    def findings(self, tally: Tally) -> list[str]:
        counted = f"{tally['with several']:,} of {tally['cells']:,} cells with fibre have several pathways"
        return [f"{counted}; ODI and DA mean nothing there"]
