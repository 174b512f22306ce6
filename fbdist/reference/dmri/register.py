"""Registering the scan to the MRI, and judging the fit."""

from typing import NamedTuple

import numpy as np

from fbdist.engine.stage import ResultStage
from fbdist.errors import InputError
from fbdist.figures.registration import draw_overlay
from fbdist.files.tables import write_table
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Points, Transform, applied, corners
from fbdist.job.dmri import Dmri
from fbdist.methods.alignment import volumes
from fbdist.methods.alignment.information import Agreement
from fbdist.methods.alignment.picture import WorkingImage
from fbdist.methods.alignment.plane import find_planes, is_slab
from fbdist.methods.alignment.volumes import Image, Registration
from fbdist.reference.dmri.models import Models
from fbdist.reference.dmri.placement import Placement, plan_placement
from fbdist.reference.registration.blocks import LIBRARY_BYTES
from fbdist.reference.registration.coarse import plan_coarse
from fbdist.reference.registration.export import ExportTransform
from fbdist.reference.registration.space import Space, lack_of_overlap
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer

#: Below either, a registration is called poor.
LEAST_DICE, LEAST_INFORMATION = 0.85, 0.1
#: A mirrored fit whose mutual information is this near to the other's cannot be told from it.
_TIE = 0.05


def _image(layer: Layer) -> Image:
    return Image(layer.read(layer.grid.box), layer.grid)


def _working_bytes(reference: Layer, scan: Layer) -> int:
    return LIBRARY_BYTES + 40 * (reference.grid.box.size + scan.grid.box.size)


class MriFit(NamedTuple):
    #: The mutual information of the mirrored fit over that of the other.
    ratio: float
    #: Where a section was found to lie, and another place that fits as well.
    plane: str = ""
    rival: str = ""


class Register(ResultStage[MriFit]):
    result = MriFit
    may_refuse = True

    def __init__(
        self,
        space: Space,
        placement: Placement,
        reference: Layer,
        scan: Layer,
        method: str,
        search: bool,
        mirror: bool | None,
    ) -> None:
        self.placement, self.reference, self.scan = placement, reference, scan
        self.method, self.mirror = method, mirror
        self.name, self.space, self.search = "dmri_registration", space, search
        self.transform = space.transform
        self.reads, self.writes = [reference, scan, *placement.reads], [self.transform]
        self.settings = [self.method, self.search, self.mirror, placement.settings]
        self.warps = method in volumes.WARPS or not placement.is_linear
        self.task_bytes = _working_bytes(reference, scan) + self.warps * 300 * min(
            reference.grid.box.size, 2 * volumes.WARP_VOXELS
        )

    def process(self, payload: int) -> MriFit | None:
        found = Registration(self.placement.transform())
        planes: list[str] = []
        if self.method != "none" or self.placement.is_searched:
            reference, scan = _image(self.reference), _image(self.scan)
            if scan.grid.shape[0] > 1 and is_slab(self.placement.scan, reference.grid):
                scan = volumes.flattened(scan)
            for name, image in (("MRI", reference), ("scan", scan)):
                if np.ptp(image.values) <= 1e-6 * np.abs(image.values).max():
                    remedy = "Set dmri.contrast to fa, or give" if name == "MRI" else "Give"
                    raise InputError(
                        f"dmri.registration: the {name} has no contrast. {remedy} dmri.transform."
                    )
            if self.placement.is_searched:
                found, planes = self._find_plane(reference, scan)
            if self.method != "none":
                search = self.search and not planes
                found = volumes.register(
                    reference, scan, found.transform.matrix, self.method, search, self.mirror
                )
        if problem := lack_of_overlap(found.transform, self.space, self.placement.scan):
            raise InputError(f"dmri: once moved, {problem} Check dmri.transform and both voxel sizes.")
        self.transform.write(found.transform)
        if planes:
            return MriFit(0, *planes)
        return None if found.mirror_ratio is None else MriFit(float(found.mirror_ratio))

    def _find_plane(self, reference: Image, scan: Image) -> tuple[Registration, list[str]]:
        axis = self.placement.plane and self.placement.plane.axis
        best, *others = find_planes(
            WorkingImage.of(*reference),
            WorkingImage.of(*scan, 2),
            ["xyz".index(axis)] if axis else [0, 1, 2],
            [1, -1] if self.mirror is None else [-1 if self.mirror else 1],
            self.method not in ("none", "rigid"),
        )
        outline = corners(scan.grid) * [1, 1, 0]
        places = [applied(np.linalg.inv(plane.matrix), outline) for plane in (best, *others)]
        least_um = 0.15 * max(scan.grid.extent_um)
        rivals = [
            place
            for plane, place in zip(others, places[1:], strict=True)
            if plane.information > (1 - _TIE) * best.information
            and np.abs(place - places[0]).max() > least_um
        ]
        matrix = best.matrix.copy()
        matrix[2, 3] += scan.grid.origin_um[0]
        return Registration(Transform(matrix)), [
            _plane_in(reference.grid, place) for place in [places[0], *rivals[:1]]
        ]

    def findings(self, found: dict[int, MriFit]) -> list[str]:
        return [f"the section lies {found[0].plane}"] if found and found[0].plane else []

    def warnings(self, found: dict[int, MriFit]) -> list[str]:
        ratio = found[0].ratio if found else 0
        if found and found[0].rival:
            return [
                f"The section was placed {found[0].plane}, but fits the MRI about as well "
                f"{found[0].rival}. Settle it with dmri.plane or dmri.mirror."
            ]
        if abs(ratio - 1) <= _TIE:
            return [
                "The scan fits the MRI about as well mirrored, so left and right are taken from the "
                "files. Set dmri.mirror to false if they are right, and to true if not."
            ]
        mirrored = (
            "The scan fits the MRI only as its mirror image. If that is right, set dmri.mirror to true."
        )
        return [mirrored] if ratio > 1 else []


def _plane_in(grid: Grid, outline: Points) -> str:
    """In words, from a section's `corners`."""
    normal = np.cross(outline[4] - outline[0], outline[2] - outline[0])
    axis = int(np.abs(normal).argmax())
    tilt = np.degrees(np.arccos(min(1, abs(normal[axis]) / np.linalg.norm(normal))))
    side = "mirrored" if normal[axis] * (-1) ** axis < 0 else "not mirrored"
    at = grid.index_xyz(outline.mean(0))[axis]
    return f"across {'xyz'[axis]} at slice {at:.1f}, tilted by {tilt:.0f}°, {side}"


class CheckRegistration(ResultStage[Agreement]):
    version, result = 2, Agreement

    def __init__(self, draft: Draft, source: Register) -> None:
        self.name, self.warps = "dmri_overlay", source.warps
        self.reference, self.scan, self.transform = source.reference, source.scan, source.transform
        self.figure = draft.folder / f"figures/{source.name}.png"
        self.table = draft.folder / f"tables/{source.name}.csv"
        self.reads, self.writes = [self.reference, self.scan, self.transform], [self.figure, self.table]
        self.task_bytes = _working_bytes(self.reference, self.scan) + 120 * min(
            self.reference.grid.box.size, 4 * volumes.WARP_VOXELS
        )

    def process(self, payload: int) -> Agreement:
        overlay = volumes.overlay(_image(self.reference), _image(self.scan), self.transform.value)
        dice, information = overlay.agreement
        scale = abs(np.linalg.det(self.transform.value.matrix)) ** (1 / 3)
        draw_overlay(self.figure, overlay, "MRI")
        header = ["dice", "normalised_mutual_information", "scan_over_mri_scale"]
        write_table(self.table, header, [[round(value, 4) for value in (dice, information, scale)]])
        return Agreement(float(dice), float(information))

    def findings(self, found: dict[int, Agreement]) -> list[str]:
        return [f"Dice {found[0].dice:.3f}, normalised mutual information {found[0].information:.2f}"]

    def warnings(self, found: dict[int, Agreement]) -> list[str]:
        if found[0].dice >= LEAST_DICE and found[0].information >= LEAST_INFORMATION:
            return []
        remedy = "give" if self.warps else "try registration: deformable, or"
        return [
            f"The registration to the MRI is poor: {self.findings(found)[0]}. Look at "
            f"figures/{self.figure.name}, check both voxel sizes, and {remedy} dmri.transform."
        ]


def plan_registration(draft: Draft, job: Dmri, space: Space, models: Models) -> Register:
    placement = plan_placement(draft, job, space, models.image)
    fixed = models.fa if job.contrast == "fa" else models.b0 or models.fibres[0].fibre
    if fixed is None:
        raise draft.error("dmri.contrast", "there is no FA without gradients or tensors. Add dmri.fa.")
    coarse = plan_coarse(draft, "dmri_coarse", "dmri/scan_coarse", draft.background, space.grid.vox_um / 2)
    search = job.start == "search" and job.transform is None
    stage = draft.add(Register(space, placement, fixed, coarse, job.method, search, job.mirror))
    draft.add(CheckRegistration(draft, stage))
    draft.add(ExportTransform(draft, space, stage.warps, models.image.location))
    return stage
