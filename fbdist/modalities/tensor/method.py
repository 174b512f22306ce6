"""The structure tensor as an orientation method."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Item
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.job.tensor import ScalePair, StructureTensor
from fbdist.methods.field import FRACTION_UNIT, Field
from fbdist.methods.tensor import scale_space
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.volume import orient, working_bytes
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.planner import plan_volume
from fbdist.stages.orientation.masking import BlockMask, MaskRule, mask_file
from fbdist.stages.orientation.normalisation import FindNormalisation
from fbdist.storage.layer import Encoding
from fbdist.storage.note import Note
from fbdist.storage.tally import Tally
from fbdist.storage.volume import Volume

FRACTION = Encoding("uint16", FRACTION_UNIT)
#: Filters wider than this are refused, as they are almost surely a slip of units.
MOST_SCALE_VOX = 256


class TensorMethod:
    """With several scales, `maxima` must be set to the note of each one's largest FA."""

    flat = False

    def __init__(
        self, volume: Volume, normalisation: Note, scales: list[Scale], gamma: float, stride: Shape
    ) -> None:
        self.volume, self.normalisation, self.scales, self.gamma, self.stride = (
            volume,
            normalisation,
            scales,
            gamma,
            stride,
        )
        self.maxima: Note | None = None
        self.grid = volume.grid.strided(stride)
        self.maps = {"fa": FRACTION, "confidence": FRACTION}
        self._reach = three(map(max, zip(*(scale.halo for scale in scales), strict=True)))
        self.halo = three(map(ceil_div, self._reach, stride))
        self.reads: Sequence[Item] = [volume, normalisation]
        self.settings: Any = {
            "scales_um": [(s.sigma, s.rho) for s in scales],
            "gamma": gamma,
            "stride": stride,
        }

    def task_bytes(self, block: Shape) -> int:
        read = Box.of(block).scaled(self.stride).grown(self._reach)
        voxels = Box.of(map(min, read.shape, self.volume.grid.shape)).size
        working = max(working_bytes(block, scale, self.stride) for scale in self.scales)
        return 3 * voxels * self.volume.dtype.itemsize + working

    def read(self, box: Box) -> tuple[NDArray[Any], Box]:
        """The voxels that a box of directions needs, and the box's own place among them."""
        whole = self.volume.grid.box
        wanted = box.scaled(self.stride).clipped(whole)
        with_halo = wanted.grown(self._reach).clipped(whole)
        return self.volume.read(with_halo), wanted.relative_to(with_halo)

    def at_each_scale(
        self, voxels: NDArray[Any], keep: Box, only_fa: bool = False
    ) -> Iterator[NDArray[np.int16]]:
        normalisation = Normalisation(*self.normalisation.value)
        for scale in self.scales:
            yield orient(
                voxels, scale, normalisation, self.gamma, keep, self.stride, stored=True, only_fa=only_fa
            )

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        voxels, keep = self.read(box)
        rule.limit(mask, "intensity", voxels[keep.slices][tuple(slice(None, None, s) for s in self.stride)])
        if not mask.left:
            return None
        fields, maps = self.at_each_scale(voxels, keep), dict[str, NDArray[Any]]()
        if self.maxima:
            out, maps["scale"] = scale_space.dominant(fields, self.maxima.value)
        else:
            out = next(fields)
        return Field(out[:3], {"fa": out[3].view(np.uint16), "confidence": out[4].view(np.uint16), **maps})


class FindMaxima(BlockStage):
    """Each scale's largest FA in the whole volume, masked or not. A block's own would show the cut."""

    name = "scale_maxima"

    def __init__(self, draft: Draft, method: TensorMethod) -> None:
        self.method, self.note = method, draft.folder.note("scale_maxima")
        self.reads, self.writes, self.settings = method.reads, [self.note], method.settings
        self.tiling = draft.tiling(method.grid.shape, self._task_bytes)
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        return self.method.task_bytes(block) + 4 * Box.of(block).size

    def process_block(self, box: Box) -> Tally:
        fields = self.method.at_each_scale(*self.method.read(box), only_fa=True)
        return {"max fa": np.array([fa.max() for fa in fields])}

    def finish(self, tally: Tally) -> None:
        self.note.write(tally["max fa"].tolist())

    def findings(self, tally: Tally) -> list[str]:
        return ["largest FA by scale: " + ", ".join(f"{fa / FRACTION_UNIT:.4f}" for fa in tally["max fa"])]


def plan_tensor(draft: Draft, settings: StructureTensor) -> TensorMethod:
    volume = plan_volume(draft)
    if settings.scales:
        scales = [_scale(draft, pair, f"orientation.scales.{n}") for n, pair in enumerate(settings.scales)]
    else:
        scales = [_scale(draft, settings, "orientation")]
        draft.facts |= {"sigma_vox": scales[0].sigma_vox, "rho_vox": scales[0].rho_vox}
    region = None if settings.scales else mask_file(draft)  # the maxima of scales take in masked voxels
    normalisation = draft.add(FindNormalisation(volume, draft.folder.note("levels"), region)).note
    stride = volume.grid.whole_voxels(settings.stride * volume.grid.vox_um)
    method = TensorMethod(volume, normalisation, scales, settings.gamma, stride)
    if settings.scales:
        method.maxima = draft.add(FindMaxima(draft, method)).note
        method.reads = [*method.reads, method.maxima]
        method.maps["scale"] = Encoding("uint8", kind="label")
    return method


def _scale(draft: Draft, given: ScalePair | StructureTensor, section: str) -> Scale:
    grid = draft.grid
    scale = Scale(given.sigma.um(grid), given.rho.um(grid), grid.voxel_um)
    for key, size_um in (("sigma", scale.sigma), ("rho", scale.rho)):
        if size_um > MOST_SCALE_VOX * grid.vox_um:
            found = f"is {size_um / grid.vox_um:,.0f} voxels, over the limit of {MOST_SCALE_VOX}"
            raise draft.error(f"{section}.{key}", f"{found}. Check its unit and the voxel size.")
    return scale
