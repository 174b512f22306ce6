"""Finding where each pixel of the reference view lies in another view, section by section."""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fbdist.engine.stage import BlockStage, ResultStage
from fbdist.files.tables import write_table
from fbdist.geometry.box import Box
from fbdist.geometry.tiling import Tiling
from fbdist.methods.planar import affine, deformable
from fbdist.methods.planar.deformable import NODE_SPACING
from fbdist.methods.planar.matching import compare
from fbdist.methods.planar.raster import Doubles, Places, Raster, box_under, mapped, shifted
from fbdist.modalities.psoct import pictures
from fbdist.modalities.psoct.maps import Maps
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding, Layer
from fbdist.words import first_few

#: Channels: the shift along x and y in pixels, and the turn in degrees.
WARP = Encoding("float32", channels=3)
_PATCH, _PATCHES_ACROSS, _TILE = 256, 4, 512


class ViewWarp:
    """A stored lattice of shifts and turns."""

    def __init__(self, draft: Draft, name: str, spacing: int) -> None:
        self.layer: Layer = draft.folder.layer(
            f"psoct/{name}", draft.grid.coarsened((1, spacing, spacing)), WARP
        )
        self.spacing = spacing

    def around(self, section: int, places: Places) -> Raster:
        box = box_under(places, section, self.layer.grid.shape, self.spacing)
        return Raster(self.layer.read(box)[:, 0], self.spacing, box.start[1:])


def least_correlation(maps: Maps) -> float:
    """Under this, two sections have probably not been matched. Small ones correlate more by chance."""
    return min(0.8, max(0.25, 25 / math.sqrt(maps.shape[1] * maps.shape[2])))


class ViewFit(NamedTuple):
    shift_x_vox: float
    shift_y_vox: float
    turn_deg: float
    correlation_before: float
    correlation_after: float


class RegisterSections(ResultStage[ViewFit]):
    """A task is a section, seen as an overview."""

    result = ViewFit

    def __init__(self, draft: Draft, view: int, fixed: Maps, moving: Maps, bends: bool) -> None:
        self.name, self.view = f"psoct_registration_{view}", view
        self.fixed, self.moving, self.bends = fixed, moving, bends
        self.aspect = draft.grid.voxel_um[1] / draft.grid.voxel_um[2]
        self.warp = ViewWarp(draft, f"warp_{view}", NODE_SPACING * pictures.overview_step(fixed.shape))
        self.table = draft.folder / f"tables/registration_view_{view}.csv"
        self.reads, self.writes = [*fixed.reads, *moving.reads], [self.warp.layer, self.table]
        self.settings = {"fixed": fixed.settings, "moving": moving.settings, "deformable": bends}
        nodes = self.warp.layer.grid.shape
        self.tiling = Tiling(nodes, (1, *nodes[1:]))
        self.task_bytes = pictures.registration_bytes(fixed.shape)
        self.voxels = len(self.tiling) * fixed.shape[1] * fixed.shape[2]

    @property
    def tasks(self) -> int:
        return len(self.tiling)

    @property
    def layout(self) -> Any:
        return list(self.tiling.block)

    def create(self) -> None:
        self.warp.layer.create(self.tiling.block)

    def process(self, payload: int) -> ViewFit:
        section, box = payload, self.tiling[payload]
        levels = affine.pyramid(
            pictures.overview(self.fixed, section), pictures.overview(self.moving, section)
        )
        whole = levels[-1]
        matrix = affine.register(levels, affine.AFFINE, self.aspect)
        if whole[0].step > 1 and not self.bends:
            matrix = self._sharpened(section, whole, matrix)
        shifts, after = deformable.shifts_of(matrix, deformable.lattice(whole[0])), None
        if self.bends:
            shifts, after = deformable.deform(levels, shifts)
        before, after = affine.correlation(whole, np.eye(3)), after or affine.correlation(whole, matrix)
        # A false match would turn every angle, which is worse than no match.
        nodes = deformable.with_turn(shifts, self.aspect).values * (after >= least_correlation(self.fixed))
        self.warp.layer.write(box, nodes[:, None])
        return ViewFit(*map(float, (*nodes.mean((1, 2), np.float64), before, after)))

    def _sharpened(self, section: int, whole: affine.Textures, matrix: Doubles) -> Doubles:
        """Refine at full resolution, on the most telling patch of each part of the section."""
        found = compare(*whole, mapped(whole[0].places, matrix), max(1, _PATCH // whole[0].step))
        worth, pyramids = np.trace(found.precision, axis1=2, axis2=3), []
        parts = (np.array_split(np.arange(n), min(n, _PATCHES_ACROSS)) for n in worth.shape)
        for rows, columns in product(*parts):
            j, i = max(product(rows.tolist(), columns.tolist()), key=lambda at: worth[at])
            if worth[j, i] > 0:
                box = Box((section, j, i), (section + 1, j + 1, i + 1)).scaled((1, _PATCH, _PATCH))
                patch = pictures.part(self.fixed, box.clipped(Box.of(self.fixed.shape)))
                pyramids.append(
                    pictures.part_pyramid(patch, self.moving, section, mapped(patch.places, matrix))
                )
        for step in (4, 2, 1):
            if pairs := [pair for levels in pyramids for pair in levels if pair[0].step == step]:
                matrix = affine.improve([whole, *pairs], matrix, affine.AFFINE)
        return matrix

    def finish(self, found: dict[int, ViewFit]) -> None:
        super().finish(found)
        rows = ([section, *np.round(fit, 3).tolist()] for section, fit in found.items())
        write_table(self.table, ["section", *ViewFit._fields], rows)

    def findings(self, found: dict[int, ViewFit]) -> list[str]:
        before, after = np.median(
            [(fit.correlation_before, fit.correlation_after) for fit in found.values()], 0
        )
        return [
            f"view {self.view} correlates with the reference by {after:.2f}, from {before:.2f} unregistered"
        ]

    def warnings(self, found: dict[int, ViewFit]) -> list[str]:
        least = least_correlation(self.fixed)
        if weak := first_few(
            [section for section, fit in found.items() if fit.correlation_after < least], 10
        ):
            return [
                f"View {self.view} hardly matches the reference view in section {weak}, and is not moved "
                "there. Check the files, or set orientation.registration to none if they are registered."
            ]
        return []


class RefineWarp(BlockStage):
    """A task is a tile of a large section at full resolution. Tiles owe nothing to the job's block size."""

    def __init__(self, draft: Draft, coarse: RegisterSections) -> None:
        self.name = f"psoct_refinement_{coarse.view}"
        self.fixed, self.moving, self.aspect, self.coarse = (
            coarse.fixed,
            coarse.moving,
            coarse.aspect,
            coarse.warp,
        )
        self.warp = ViewWarp(draft, f"fine_warp_{coarse.view}", NODE_SPACING)
        self.reads, self.writes, self.settings = (
            [*coarse.reads, self.coarse.layer],
            [self.warp.layer],
            coarse.settings,
        )
        self.tiling = Tiling(self.warp.layer.grid.shape, (1, _TILE // NODE_SPACING, _TILE // NODE_SPACING))
        self.task_bytes = 200 * (_TILE + 2 * pictures.MARGIN) ** 2
        self.voxels = len(self.tiling) * _TILE**2

    def process_block(self, box: Box) -> None:
        section, factor = box.start[0], (1, NODE_SPACING, NODE_SPACING)
        wide = (
            box.scaled(factor).grown((0, pictures.MARGIN, pictures.MARGIN)).clipped(Box.of(self.fixed.shape))
        )
        fixed = pictures.part(self.fixed, wide)
        nodes = deformable.lattice(fixed)
        shifts = nodes.holding(self.coarse.around(section, nodes.places).at(nodes.places, extend=True)[:2])
        if (fixed.values > 0).any():
            levels = pictures.part_pyramid(fixed, self.moving, section, shifted(nodes.places, shifts.values))
            shifts = deformable.deform(levels, shifts)[0]
        found = deformable.with_turn(shifts, self.aspect).values[:, None]
        self.warp.layer.write(box, found[(..., *box.relative_to(wide.coarsened(factor)).slices)])


def plan_warp(draft: Draft, view: int, fixed: Maps, moving: Maps, bends: bool) -> ViewWarp:
    coarse = draft.add(RegisterSections(draft, view, fixed, moving, bends))
    return (
        draft.add(RefineWarp(draft, coarse)).warp
        if bends and coarse.warp.spacing > NODE_SPACING
        else coarse.warp
    )
