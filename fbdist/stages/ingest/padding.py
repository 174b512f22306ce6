"""Padding becomes NaN, so that neither it nor its rim yields a direction."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import ResultStage
from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.methods.padding import REACH, is_frame, padded_voxels
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.filters import float_type
from fbdist.storage.volume import Volume

#: Where the rotation axis meets a slice: (y, x) in micrometres.
Centre = tuple[float, float]
_SAMPLED_ROWS = 7


class Padding(NamedTuple):
    value: float


class FindPadding(ResultStage[Padding]):
    """Notes the padding's value for each volume that has some. It reads a few rows at most."""

    name, result = "padding", Padding
    only_samples = True

    def __init__(
        self, draft: Draft, volumes: Sequence[Volume], centres: Sequence[Centre], padding: Any, grid: Grid
    ) -> None:
        self.volumes, self.centres, self.padding, self.note = (
            volumes,
            centres,
            padding,
            draft.folder.note("padding"),
        )
        diameter = draft.job.input.field_of_view
        self.radius_um = diameter.um(grid) / 2 if diameter else None
        self.reads, self.writes = volumes, [self.note]
        self.settings = {"padding": padding, "radius_um": self.radius_um, "centres": diameter and centres}

    @property
    def tasks(self) -> int:
        return len(self.volumes)

    def process(self, payload: int) -> Padding | None:
        value = _frame_value(self.volumes[payload]) if self.padding == "auto" else self.padding
        return None if value in (None, "none") else Padding(float(value))

    def finish(self, paddings: dict[int, Padding]) -> None:
        self.note.write({n: padding.value for n, padding in paddings.items()})

    def findings(self, paddings: dict[int, Padding]) -> list[str]:
        values = ", ".join(sorted({f"{value:g}" for (value,) in paddings.values()}))
        found = f"padding of {values} is left out, with its rim (see input.padding)"
        return [found] if values and self.padding == "auto" else []


def _frame_value(volume: Volume) -> float | None:
    depth, rows, columns = volume.grid.shape
    slices, value = sorted({depth * quarter // 4 for quarter in (1, 2, 3)}), None
    for j, i in itertools.product((0, rows - 1), (0, columns - 1)):
        corner = volume.read(Box((depth // 2, j, i), (depth // 2 + 1, j + 1, i + 1))).item()
        if not np.isfinite(corner) or value not in (None, corner):
            return None
        value = corner
    sampled = [rows * (2 * n + 1) // (2 * _SAMPLED_ROWS) for n in range(_SAMPLED_ROWS)]
    boxes = [Box((k, j, 0), (k + 1, j + 1, columns)) for k in slices for j in sampled]
    lines = np.reshape(side_by_side(volume.read, boxes, at_once=3), (len(slices), len(sampled), columns))
    return value if value is not None and is_frame(lines, value) else None


@dataclass(frozen=True)
class Unpadded:
    """A volume that gives floats, with NaN for its padding, if it has any."""

    found: FindPadding
    index: int = 0

    @property
    def location(self) -> Location:
        """The note's, as its fingerprint covers the volume's."""
        return self.found.note.location

    @property
    def grid(self) -> Grid:
        return self.found.volumes[self.index].grid

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.found.volumes[self.index].dtype

    def read(self, box: Box) -> NDArray[Any]:
        volume, radius_um = self.found.volumes[self.index], self.found.radius_um
        value = self.found.note.value.get(str(self.index))
        if value is None and radius_um is None:
            return volume.read(box)
        around = box.grown((0, REACH, REACH)).clipped(self.grid.box)
        stored, keep = volume.read(around), box.relative_to(around).slices
        voxels = stored[keep].astype(float_type(self.dtype))
        if value is not None:
            np.copyto(voxels, np.nan, where=padded_voxels(stored, value)[keep])
        if radius_um is not None:
            (_, y, x), centre = self.grid.centres_um(box), self.found.centres[self.index]
            np.copyto(voxels, np.nan, where=np.hypot(y[:, None] - centre[0], x - centre[1]) > radius_um)
        return voxels


def without_padding(
    draft: Draft, volumes: Sequence[Volume], centres: Sequence[Centre], grid: Grid
) -> list[Volume]:
    """`grid` gives the length of a `vox`."""
    given, padding = draft.job.input, draft.job.input.padding
    if not draft.modality.takes_nan:
        for key in ("padding", "field_of_view", "rings"):
            if getattr(given, key) not in (None, "auto", "none"):
                raise draft.error(
                    f"input.{key}", f"does not apply to {draft.job.orientation.method}. Remove it."
                )
        return list(volumes)
    if padding == "auto" and draft.job.mask.path and not given.tiles:
        padding = "none"  # The mask says where the sample is, and what it leaves out is not to be read.
    if padding == "none" and not given.field_of_view:
        return list(volumes)
    stage = draft.add(FindPadding(draft, volumes, centres, padding, grid))
    return [Unpadded(stage, index) for index in range(len(volumes))]
