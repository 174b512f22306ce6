"""The structure tensor as an orientation method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.job.tensor import StructureTensor
from fbdist.methods.field import FRACTION_UNIT, Field
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.levels import Levels
from fbdist.methods.tensor.volume import orient, working_bytes
from fbdist.stages.ingest import plan_volume
from fbdist.stages.levels import FindLevels
from fbdist.stages.masking import BlockMask, MaskRule
from fbdist.stages.plan import Plan
from fbdist.stages.sources import Volume
from fbdist.stages.stage import Item
from fbdist.storage.layer import Encoding
from fbdist.storage.note import Note

FRACTION = Encoding("uint16", FRACTION_UNIT)
#: Filters wider than this are refused, as they are almost surely a slip of units.
MOST_SCALE_VOX = 256


class TensorMethod:
    flat = False

    def __init__(self, volume: Volume, levels: Note, scale: Scale, gamma: float, stride: Shape) -> None:
        self.volume, self.levels, self.scale, self.gamma, self.stride = volume, levels, scale, gamma, stride
        self.grid = volume.grid.strided(stride)
        self.maps = {"fa": FRACTION, "confidence": FRACTION}
        self.halo = three(map(ceil_div, scale.halo, stride))
        self.reads: Sequence[Item] = [volume, levels]
        self.settings: Any = {"sigma_um": scale.sigma, "rho_um": scale.rho, "gamma": gamma, "stride": stride}

    def task_bytes(self, block: Shape) -> int:
        read = Box.of(block).scaled(self.stride).grown(self.scale.halo)
        voxels = Box.of(map(min, read.shape, self.volume.grid.shape)).size
        return 3 * voxels * self.volume.dtype.itemsize + working_bytes(block, self.scale, self.stride)

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        whole = self.volume.grid.box
        wanted = box.scaled(self.stride).clipped(whole)
        with_halo = wanted.grown(self.scale.halo).clipped(whole)
        voxels, keep = self.volume.read(with_halo), wanted.relative_to(with_halo)
        rule.limit(mask, "intensity", voxels[keep.slices][tuple(slice(None, None, s) for s in self.stride)])
        if not mask.left:
            return None
        out = orient(
            voxels, self.scale, Levels(*self.levels.value), self.gamma, keep, self.stride, stored=True
        )
        return Field(out[:3], {"fa": out[3].view(np.uint16), "confidence": out[4].view(np.uint16)})


def plan_tensor(plan: Plan) -> TensorMethod:
    settings = plan.job.orientation
    assert isinstance(settings, StructureTensor)
    volume = plan_volume(plan)
    grid = volume.grid
    scale = Scale(settings.sigma.um(grid), settings.rho.um(grid), grid.voxel_um)
    for key, size_um in (("sigma", scale.sigma), ("rho", scale.rho)):
        if size_um > MOST_SCALE_VOX * grid.vox_um:
            found = f"is {size_um / grid.vox_um:,.0f} voxels, over the limit of {MOST_SCALE_VOX}"
            raise plan.error(f"orientation.{key}", f"{found}. Check its unit and the voxel size.")
    plan.facts |= {"sigma_vox": scale.sigma_vox, "rho_vox": scale.rho_vox}
    levels = plan.add(FindLevels(volume, plan.folder.note("levels"))).note
    return TensorMethod(
        volume, levels, scale, settings.gamma, grid.whole_voxels(settings.stride * grid.vox_um)
    )
