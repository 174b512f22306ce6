"""The search for each scale's largest FA, by which scale space weighs the scales."""

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.files.handles import handle
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.samples import box_around
from fbdist.methods.field import FRACTION_UNIT
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.modalities.tensor.method import TensorMethod
from fbdist.stages.draft import Draft
from fbdist.storage.tally import Tally

#: In clear fibres, so small a part of a block often ends the search.
_FIRST_LOOK = (48, 48, 48)


class FindMaxima(BlockStage):
    """In the whole volume, masked or not. A block's own would show the cut."""

    name = "scale_maxima"

    def __init__(self, draft: Draft, method: TensorMethod) -> None:
        self.method, self.note = method, draft.folder.note("scale_maxima")
        self.reads, self.writes, self.settings = method.reads, [self.note], method.settings
        self.enough = method.recipe.enough_fa
        if method.recipe.sparse:
            self.settings = self.settings | {"enough_fa": self.enough}
        self.tiling = draft.tiling(method.grid.shape, self._task_bytes)
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        return self.method.task_bytes(block) + 4 * Box.of(block).size

    @handle
    def _largest(self) -> NDArray[np.int64]:
        """What this worker has found so far. It spares work, and the merged tally is the same without it."""
        return np.zeros(len(self.method.recipe.scales), np.int64)

    def process_block(self, box: Box) -> Tally:
        if self.method.recipe.sparse and not self._largest.any():
            middle = three(n // 2 for n in box.shape)
            self._search(box_around(middle, _FIRST_LOOK, box.shape).moved(box.start))
        self._search(box)
        return {"max fa": self._largest.copy()}

    def _search(self, box: Box) -> None:
        if (self._largest == self.enough).all():
            return
        (patch, keep), recipe = self.method.read(box), self.method.recipe
        normalisation = Normalisation(*self.method.normalisation.value)
        for n, scale in enumerate(recipe.scales):
            if self._largest[n] < self.enough:
                found = recipe.largest_fa(scale, patch, normalisation, keep)
                self._largest[n] = min(max(found, self._largest[n]), self.enough)

    def finish(self, tally: Tally) -> None:
        self.note.write(tally["max fa"].tolist())

    def findings(self, tally: Tally) -> list[str]:
        each = (f"{fa / FRACTION_UNIT:.4f}" + " or more" * int(fa == self.enough) for fa in tally["max fa"])
        return ["largest FA by scale: " + ", ".join(each)]
