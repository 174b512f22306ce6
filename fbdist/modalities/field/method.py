"""Ready orientation maps as an orientation method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.job.fields import ReadyField
from fbdist.methods.fibres import Fibres, angles_of, pooled
from fbdist.methods.field import DIRECTION_UNIT, Field, stored_directions
from fbdist.modalities.field.sources import Source, plan_sources
from fbdist.modalities.maps.conventions import ANGLE
from fbdist.stages.draft import Draft
from fbdist.stages.modality import Stacking
from fbdist.stages.orientation.masking import BlockMask, MaskRule
from fbdist.stages.orientation.method import Method
from fbdist.stages.sections.directions import plan_aligned
from fbdist.storage.layer import Encoding


class FieldMethod:
    halo: Shape = (0, 0, 0)

    def __init__(self, draft: Draft, sources: Sequence[Source], fine: Grid, factor: Shape) -> None:
        """The sources lie on `fine`, which is downsampled by `factor`."""
        self.sources, self.fine, self.factor, self.grid = sources, fine, factor, draft.grid
        self.flat, self.in_plane = draft.stacking is not Stacking.VOLUME, draft.in_plane
        count, self.is_weighted = len(sources), sources[0].weight is not None
        self.maps = {"in_plane": ANGLE} | ({} if self.in_plane else {"through_plane": ANGLE})
        if self.is_weighted:
            self.maps["weight"] = Encoding("float32")
        if count > 1:
            self.maps["fibre_count"] = Encoding("uint8", kind="label")
            self.maps["fibres"] = Encoding("int16", DIRECTION_UNIT, 3 * count, "axis")
        if count > 1 or self.is_weighted:
            self.maps["fibre_weights"] = Encoding("float32", channels=count)
        self.reads: Sequence[Item] = [volume for source in sources for volume in source.volumes]
        self.settings: Any = [[source.settings for source in sources], factor, self.in_plane]

    def task_bytes(self, block: Shape) -> int:
        box = Box.of(block).clipped(self.grid.box)
        pooling = 200 * box.size * (self.factor != (1, 1, 1))
        return len(self.sources) * (120 * box.scaled(self.factor).size + pooling) + 40 * box.size

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        fibres = self._read(box.scaled(self.factor).clipped(self.fine.box))
        if not fibres.weights.any():
            mask.count_down_to(0, "having no direction")
            return None
        axes, weights = (fibres if self.factor == (1, 1, 1) else pooled(fibres, self.factor)).ranked()
        stored, (turn, rise) = stored_directions(axes), angles_of(axes[0])
        found = {
            "in_plane": np.rint(turn * ANGLE.unit),
            "through_plane": np.rint(rise * ANGLE.unit),
            "weight": sum(weights),
            "fibre_count": np.count_nonzero(weights, 0),
            "fibres": stored.reshape(-1, *box.shape),
            "fibre_weights": weights,
        }
        return Field(stored[0], {name: np.array(found[name], how.dtype) for name, how in self.maps.items()})

    def _read(self, box: Box) -> Fibres:
        vectors = np.array([source.vectors(box) for source in self.sources])
        if self.in_plane:
            vectors[:, 2] = 0
        weights = [source.weight.read(box) for source in self.sources if source.weight]
        return Fibres.of(vectors, np.array(weights, np.float32) if weights else None)


def plan_method(draft: Draft, settings: ReadyField) -> Method:
    sources, fine, factor, names = plan_sources(draft, settings)
    draft.grid = fine.coarsened(factor)
    draft.facts["fibres_per_voxel"] = len(sources)
    return plan_aligned(draft, FieldMethod(draft, sources, fine, factor), names, draft.job.input.sections)
