"""The structure tensor as an orientation method."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.job.tensor import ScalePair, StructureTensor
from fbdist.methods.field import FRACTION_UNIT, Field
from fbdist.methods.sparse_field import round_for_storage
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.plane import in_plane
from fbdist.methods.tensor.recipe import Recipe, dominant
from fbdist.methods.tensor.sampled import Patch
from fbdist.methods.tensor.sampling import sparse_stride
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.planner import plan_volume
from fbdist.stages.orientation.masking import BlockMask, MaskRule, mask_file
from fbdist.stages.orientation.method import DIRECTIONS
from fbdist.stages.orientation.normalisation import FindNormalisation
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.sources import Region
from fbdist.storage.layer import Encoding
from fbdist.storage.note import Note
from fbdist.storage.volume import Volume

FRACTION = Encoding("uint16", FRACTION_UNIT)
#: Filters wider than this are refused, as they are almost surely a slip of units.
MOST_SCALE_VOX = 256
_LEAST_SIGMA_VOX = 0.3
#: A Gaussian's full width at half maximum, in standard deviations.
_WIDTH_AT_HALF = 2.354820045
_SHAPE_MAPS = {
    "linearity": {"linearity": FRACTION},
    "planarity": {"planarity": FRACTION},
    "normal": {"normal": DIRECTIONS},
    "eigenvalues": {f"eigenvalue{n}": Encoding("float32") for n in (1, 2, 3)},
    "eigenvectors": {"eigenvectors": replace(DIRECTIONS, channels=9)},
}


class TensorMethod:
    """With several scales, `maxima` must be set to the note of each one's largest FA."""

    flat = False

    def __init__(self, volume: Volume, normalisation: Note, recipe: Recipe, ignore: Region | None) -> None:
        self.volume, self.normalisation, self.recipe, self.ignore = volume, normalisation, recipe, ignore
        self.maxima: Note | None = None
        self.grid = volume.grid.strided(recipe.stride)
        self.mask_grid = volume.grid if recipe.sparse else self.grid
        self.maps = {"fa": FRACTION, "confidence": FRACTION}
        for name in recipe.maps:
            self.maps |= _SHAPE_MAPS[name]
        self.halo = three(map(ceil_div, recipe.reach, recipe.stride))
        self.reads: Sequence[Item] = [volume, normalisation, *(ignore.reads if ignore else [])]
        first = recipe.scales[0]
        further = {
            "ignore": ignore and ignore.settings,
            "sparse": recipe.sparse,
            "maps": recipe.maps,
            "blur_um": first.blur,
            "truncate": first.truncate != 4 and first.truncate,
        }
        self.settings: Any = {
            "scales_um": [(s.sigma, s.rho) for s in recipe.scales],
            "gamma": recipe.gamma,
            "stride": recipe.stride,
        } | {key: value for key, value in further.items() if value}

    def task_bytes(self, block: Shape) -> int:
        read = Box.of(block).scaled(self.recipe.stride).grown(self.recipe.reach)
        voxels = Box.of(map(min, read.shape, self.volume.grid.shape)).size
        per_voxel = 3 * self.volume.dtype.itemsize + 4 * self.recipe.ignores
        return voxels * per_voxel + self.recipe.working_bytes(block)

    def read(self, box: Box) -> tuple[Patch, Box]:
        """What a box of directions needs of the scan, and the scan's voxels that the box covers."""
        grid = self.volume.grid
        keep = box.scaled(self.recipe.stride).clipped(grid.box)
        with_halo = keep.grown(self.recipe.reach).clipped(grid.box)
        ignored = self.ignore.on(grid, with_halo) if self.ignore else None
        return Patch(self.volume.read(with_halo), with_halo, grid.shape, ignored), keep

    def admit(self, box: Box, rule: MaskRule, mask: BlockMask) -> None:
        keep = box.scaled(self.recipe.stride).clipped(self.volume.grid.box)
        self._limit_intensity(self.volume.read(mask.covers or keep), rule, mask)

    def _limit_intensity(self, voxels: NDArray[Any], rule: MaskRule, mask: BlockMask) -> None:
        steps = tuple(slice(None, None, s) for s in self.mask_grid.stride_over(self.volume.grid))
        rule.limit(mask, "intensity", voxels[steps])

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        (patch, keep), recipe = self.read(box), self.recipe
        self._limit_intensity(patch.voxels[(mask.covers or keep).relative_to(patch.box).slices], rule, mask)
        if mask.is_empty:
            return None
        normalisation, maps = Normalisation(*self.normalisation.value), dict[str, NDArray[Any]]()
        each = (recipe.at_scale(scale, patch, normalisation, keep) for scale in recipe.scales)
        if self.maxima:
            solved, maps["scale"] = dominant(each, self.maxima.value)
        else:
            solved = next(each)
        if self.mask_grid != self.grid:
            round_for_storage(solved.field)
        fa, confidence = solved.field[3:].view(np.uint16)
        return Field(
            solved.field[:3], {"fa": fa, "confidence": confidence} | maps | recipe.shape_maps(solved)
        )


def plan_tensor(draft: Draft, settings: StructureTensor) -> TensorMethod:
    volume = plan_volume(draft)
    pairs = {f"orientation.scales.{n}": pair for n, pair in enumerate(settings.scales or [])}
    scales = [_scale(draft, settings, pair, key) for key, pair in pairs.items()]
    if not scales:
        scales = [_scale(draft, settings, settings, "orientation")]
        draft.facts |= {"sigma_vox": scales[0].sigma_vox, "rho_vox": scales[0].rho_vox}
    if 0 < (widest := max(scale.sigma for scale in scales) / draft.grid.vox_um) < _LEAST_SIGMA_VOX:
        draft.warnings.append(
            f"orientation.sigma is {widest:.2g} voxels, far under a voxel, so it smooths nothing and what it "
            "was meant to show is not resolved. Check its unit and the voxel size, or write 0 vox for a "
            "plain difference."
        )
    # The maxima of scales, and the search for what to ignore, take in masked voxels.
    region = None if settings.scales or settings.ignore == "auto" else mask_file(draft)
    finding = FindNormalisation(volume, draft.folder.note("levels"), region, settings.stride == "auto")
    normalisation = draft.add(finding).note
    if settings.stride == "auto":
        sparse, stride = True, sparse_stride(scales, volume.grid.shape)
        draft.facts["stride_vox"] = stride
    else:
        sparse, stride = False, volume.grid.whole_voxels(settings.stride * volume.grid.vox_um)
    ignore, maps = _plan_ignore(draft, settings, volume, normalisation, scales), _maps(draft, settings)
    recipe = Recipe(volume.grid.shape, scales, settings.gamma, stride, sparse, ignore is not None, maps)
    method = TensorMethod(volume, normalisation, recipe, ignore)
    if settings.scales:
        from fbdist.modalities.tensor.maxima import FindMaxima

        method.maxima = draft.add(FindMaxima(draft, method)).note
        method.reads = [*method.reads, method.maxima]
        method.maps["scale"] = Encoding("uint8", kind="label")
    return method


def _plan_ignore(
    draft: Draft, settings: StructureTensor, volume: Volume, normalisation: Note, scales: list[Scale]
) -> Region | None:
    if settings.ignore == "auto":
        from fbdist.stages.regions.obstacles import plan_obstacles

        finest = min(scale.sigma for scale in scales)
        return plan_obstacles(draft, volume, normalisation, finest, everywhere=bool(settings.scales))
    return plan_region(draft, settings.ignore, "orientation.ignore") if settings.ignore else None


def _maps(draft: Draft, settings: StructureTensor) -> list[str]:
    """Those that are asked for, and those that the mask limits."""
    mask = draft.job.mask
    limited = {"linearity": mask.min_linearity, "planarity": mask.max_planarity}
    names = [name for name in _SHAPE_MAPS if name in settings.maps or limited.get(name) is not None]
    if "planarity" in names and draft.grid.shape[0] == 1:
        key = "orientation.maps" if "planarity" in settings.maps else "mask.max_planarity"
        raise draft.error(
            key, "planarity needs a volume: in one image a sheet looks like a fibre. Remove it."
        )
    return names


def _scale(draft: Draft, settings: StructureTensor, pair: ScalePair | StructureTensor, section: str) -> Scale:
    grid, psf = draft.grid, draft.job.input.psf
    sizes = {f"{section}.sigma": pair.sigma.um(grid), f"{section}.rho": pair.rho.um(grid)}
    sigma, rho = sizes.values()
    if psf and psf.z is None and grid.shape[0] > 1:
        raise draft.error("input.psf", "has no z, and the scan is a volume. Add it.")
    blur = three(width / _WIDTH_AT_HALF for width in psf.um) if psf else None
    for key, size_um in (sizes | {"input.psf": max(blur or [0])}).items():
        if size_um > MOST_SCALE_VOX * grid.vox_um:
            found = f"is {size_um / grid.vox_um:,.0f} voxels, over the limit of {MOST_SCALE_VOX}"
            raise draft.error(key, f"{found}. Check its unit and the voxel size.")
    scale = Scale(sigma, rho, grid.voxel_um, settings.truncate, blur)
    return in_plane(scale) if blur and grid.shape[0] == 1 else scale
