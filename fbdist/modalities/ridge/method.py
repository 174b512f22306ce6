"""Frangi's filter as an orientation method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbdist.engine.stage import Item, Stage
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.samples import sample_boxes
from fbdist.job.regions import Conditions
from fbdist.job.ridge import CellBodies, Ridge
from fbdist.job.source import FileKeys
from fbdist.methods import ridge
from fbdist.methods.field import FRACTION_UNIT, Field
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.plane import in_plane
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.planner import plan_volume
from fbdist.stages.orientation.masking import BlockMask, MaskRule, mask_file
from fbdist.stages.orientation.normalisation import FindNormalisation, boxes_in
from fbdist.stages.regions.files import FileRegion, Labels, plan_labels
from fbdist.stages.regions.intensity import plan_intensity
from fbdist.stages.regions.smoothing import Smooth
from fbdist.stages.sources import Region
from fbdist.storage.layer import Encoding
from fbdist.storage.note import Note
from fbdist.storage.volume import Volume

_MOST_SCALE_VOX = 64
#: Frangi's c, in medians of the Hessian's norm. White noise then passes the usual threshold almost nowhere.
_ABOVE_NOISE = 4


class RidgeMethod:
    """`norms` must be set to the note of each scale's norm on a faint fibre."""

    flat = False
    norms: Note

    def __init__(
        self, volume: Volume, normalisation: Note, scales: list[Scale], settings: Ridge, bodies: Region | None
    ) -> None:
        self.volume, self.normalisation, self.scales, self.ignore = volume, normalisation, scales, bodies
        self.sign, self.threshold = 1 if settings.fibres == "bright" else -1, settings.threshold
        self.grid, self.halo = volume.grid, ridge.reach(scales, volume.grid.shape[0] == 1)
        self.maps = dict.fromkeys(("vesselness", "confidence"), Encoding("uint16", FRACTION_UNIT))
        self.maps["scale"] = Encoding("uint8", kind="label")
        self.reads: Sequence[Item] = [volume, normalisation, *(bodies.reads if bodies else [])]
        self.settings: Any = {
            "scales_um": [scale.sigma for scale in scales],
            "sign": self.sign,
            "threshold": self.threshold,
            "cell_bodies": bodies and bodies.settings,
        }

    def task_bytes(self, block: Shape) -> int:
        held = Box.of(map(min, block, self.grid.shape)).grown(self.halo)
        return held.size * (3 * self.volume.dtype.itemsize + 14) + 100 * held.size // held.shape[0]

    def read(self, box: Box) -> tuple[Any, ridge.Floats]:
        """The box's voxels, and the values that the filter takes."""
        held = box.grown(self.halo).clipped(self.grid.box)
        voxels, keep, (offset, gain) = self.volume.read(held), box.relative_to(held), self.normalisation.value
        return voxels[keep.slices], ridge.prepared(
            voxels, keep, self.halo, Normalisation(offset, self.sign * gain)
        )

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        if self.ignore:
            mask.require("orientation.cell_bodies", ~self.ignore.on(self.grid, box))
        voxels, values = self.read(box)
        rule.limit(mask, "intensity", voxels)
        return (
            ridge.find_ridges(values, self.halo, self.scales, self.norms.value, self.threshold)
            if mask.left
            else None
        )


class FindNorms(Stage):
    """How strongly the intensity must curve to count. Lone fibres leave the median to the noise."""

    name = "ridge_contrast"
    only_samples = True

    def __init__(
        self, draft: Draft, method: RidgeMethod, contrast: float | None, region: Region | None
    ) -> None:
        self.method, self.contrast, self.region, self.note = (
            method,
            contrast,
            region,
            draft.folder.note(self.name),
        )
        self.reads, self.writes = [method.volume, method.normalisation], [self.note]
        self.settings = {"scales_um": method.settings["scales_um"], "contrast": contrast}
        self.task_bytes = method.task_bytes((16, 16, 16))

    def process(self, payload: int) -> None:
        method = self.method
        if self.contrast:
            norm = ridge.NORM_PER_CONTRAST * self.contrast * method.normalisation.value[1]
            self.note.write([norm] * len(method.scales))
            return
        found: list[list[Any]] = [[] for _ in method.scales]
        for box in (self.region and boxes_in(self.region, method.grid)) or sample_boxes(method.grid.shape):
            values = method.read(box)[1]
            for norms, scale in zip(found, method.scales, strict=True):
                norms.append(ridge.hessian_norms(values, method.halo, scale).ravel())
        self.note.write([_faint(np.concatenate(norms)) for norms in found])


def _faint(norms: Any) -> float:
    """The second term is for a scan without noise, whose rounding would otherwise pass for fibres."""
    norms = norms[np.isfinite(norms)]
    return float(max(_ABOVE_NOISE * np.median(norms), 0.01 * norms.max(), 1e-4)) if norms.size else 1.0


def plan_ridge(draft: Draft, settings: Ridge) -> RidgeMethod:
    volume, scales = plan_volume(draft), []
    for n, size in enumerate(settings.scales):
        if not 0.5 <= (vox := size.um(volume.grid) / volume.grid.vox_um) <= _MOST_SCALE_VOX:
            limits = f"outside the limits of 0.5 and {_MOST_SCALE_VOX}"
            raise draft.error(
                f"orientation.scales.{n}",
                f"is {vox:,.3g} voxels, {limits}. Check its unit and the voxel size.",
            )
        scale = Scale(size.um(volume.grid), 0, volume.grid.voxel_um)
        scales.append(in_plane(scale) if volume.grid.shape[0] == 1 else scale)
    region = mask_file(draft)
    normalisation = draft.add(FindNormalisation(volume, draft.folder.note("levels"), region)).note
    bodies = _plan_bodies(draft, settings.cell_bodies) if settings.cell_bodies else None
    method = RidgeMethod(volume, normalisation, scales, settings, bodies)
    method.norms = draft.add(FindNorms(draft, method, settings.contrast, region)).note
    method.reads = [*method.reads, method.norms]
    return method


def _plan_bodies(draft: Draft, bodies: CellBodies) -> Region:
    key, given = "orientation.cell_bodies", draft.job.input
    if not (bodies.path or given.path):
        raise draft.error(key, "needs a path, as the scan is a mosaic. Give a file that covers all of it.")
    if not bodies.path and bodies.channel == given.channel:
        raise draft.error(f"{key}.channel", "is the channel of the fibres. Give the other one.")
    keys: dict[str, Any] = (
        {}
        if bodies.path
        else {name: getattr(given, name) for name in FileKeys.model_fields if name != "voxel_size"}
    )
    keys |= {"path": bodies.path or given.path, "channel": bodies.channel}
    file = Conditions.model_construct(**keys)
    channel = plan_labels(draft, file, key).volume
    region = plan_intensity(draft, {"min_intensity": bodies.min_intensity}, key, ("cell_bodies", channel))
    if (grow_um := bodies.grow.um(draft.grid)) > _MOST_SCALE_VOX * draft.grid.vox_um:
        raise draft.error(f"{key}.grow", f"is over the limit of {_MOST_SCALE_VOX} voxels. Check its unit.")
    return (
        FileRegion(Labels(draft.add(Smooth(draft, "cell_bodies", region, {"grow": grow_um})).layer, True))
        if grow_um
        else region
    )
