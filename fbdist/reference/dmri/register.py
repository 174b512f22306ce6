"""Finding the transform, and judging it."""

from typing import NamedTuple

import numpy as np

from fbdist.engine.stage import ResultStage, Stage
from fbdist.errors import InputError
from fbdist.figures.dmri import draw_overlay
from fbdist.files.tables import write_table
from fbdist.formats.nifti_writer import write_nifti
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.geometry.transform import applied, centres, stored_to_world
from fbdist.job.dmri import Dmri
from fbdist.methods.alignment import volumes
from fbdist.methods.alignment.volumes import Image, Registration
from fbdist.reference.dmri.blocks import LIBRARY_BYTES, SCALAR
from fbdist.reference.dmri.coarse import Coarsen
from fbdist.reference.dmri.models import Models
from fbdist.reference.dmri.placement import Placement, lack_of_overlap, plan_placement
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer
from fbdist.storage.transform import StoredTransform

#: Below either, a registration is called poor.
LEAST_DICE, LEAST_INFORMATION = 0.85, 0.1
#: A mirrored fit whose mutual information is this near to the other's cannot be told from it.
_TIE = 0.05
_COARSE_VOXELS = 2 * 10**6


def _image(layer: Layer) -> Image:
    return Image(layer.read(layer.grid.box), layer.grid)


def _working_bytes(mri: Layer, scan: Layer) -> int:
    return LIBRARY_BYTES + 40 * (mri.grid.box.size + scan.grid.box.size)


class Mirroring(NamedTuple):
    #: The mutual information of the mirrored fit over that of the other.
    ratio: float


class Register(ResultStage[Mirroring]):
    name, result = "dmri_registration", Mirroring

    def __init__(self, draft: Draft, job: Dmri, placement: Placement, mri: Layer, scan: Layer) -> None:
        self.placement, self.mri, self.scan = placement, mri, scan
        self.method, self.mirror = job.method, job.mirror
        self.search = job.start == "search" and job.transform is None
        self.transform = StoredTransform(draft.folder / "dmri/transform.npz")
        self.reads, self.writes = [mri, scan, *placement.reads], [self.transform]
        self.settings = [self.method, self.search, self.mirror, placement.settings]
        warped = self.method == "syn" or not placement.is_linear
        self.task_bytes = _working_bytes(mri, scan) + warped * 300 * min(
            mri.grid.box.size, 2 * volumes.SYN_VOXELS
        )

    def process(self, payload: int) -> Mirroring | None:
        found = Registration(self.placement.transform())
        if self.method != "none":
            mri, scan = _image(self.mri), _image(self.scan)
            for name, image in (("MRI", mri), ("scan", scan)):
                if np.ptp(image.values) <= 1e-6 * np.abs(image.values).max():
                    remedy = "Set dmri.contrast to fa, or give" if image is mri else "Give"
                    raise InputError(
                        f"dmri.registration: the {name} has no contrast. {remedy} dmri.transform."
                    )
            found = volumes.register(mri, scan, found.transform.matrix, self.method, self.search, self.mirror)
        if problem := lack_of_overlap(found.transform, self.mri.grid, self.placement.scan):
            raise InputError(f"dmri: once moved, {problem} Check dmri.transform and both voxel sizes.")
        self.transform.write(found.transform)
        return None if found.mirror_ratio is None else Mirroring(float(found.mirror_ratio))

    def warnings(self, found: dict[int, Mirroring]) -> list[str]:
        ratio = found[0].ratio if found else 0
        if abs(ratio - 1) <= _TIE:
            return [
                "The scan fits the MRI about as well mirrored, so left and right are taken from the files. "
                "Set dmri.mirror to false if they are right, and to true if not."
            ]
        mirrored = (
            "The scan fits the MRI only as its mirror image. If that is right, set dmri.mirror to true."
        )
        return [mirrored] if ratio > 1 else []


class Agreement(NamedTuple):
    dice: float
    information: float


class CheckRegistration(ResultStage[Agreement]):
    name, result = "dmri_overlay", Agreement

    def __init__(self, draft: Draft, source: Register) -> None:
        self.mri, self.scan, self.transform = source.mri, source.scan, source.transform
        self.figure = draft.folder / "figures/dmri_registration.png"
        self.table = draft.folder / "tables/dmri_registration.csv"
        self.reads, self.writes = [self.mri, self.scan, self.transform], [self.figure, self.table]
        self.task_bytes = _working_bytes(self.mri, self.scan) + 120 * min(
            self.mri.grid.box.size, 4 * volumes.SYN_VOXELS
        )

    def process(self, payload: int) -> Agreement:
        overlay = volumes.overlay(_image(self.mri), _image(self.scan), self.transform.value)
        dice, information = overlay.agreement
        scale = abs(np.linalg.det(self.transform.value.matrix)) ** (1 / 3)
        draw_overlay(self.figure, overlay)
        header = ["dice", "normalised_mutual_information", "scan_over_mri_scale"]
        write_table(self.table, header, [[round(value, 4) for value in (dice, information, scale)]])
        return Agreement(float(dice), float(information))

    def findings(self, found: dict[int, Agreement]) -> list[str]:
        return [f"Dice {found[0].dice:.3f}, normalised mutual information {found[0].information:.2f}"]

    def warnings(self, found: dict[int, Agreement]) -> list[str]:
        if found[0].dice >= LEAST_DICE and found[0].information >= LEAST_INFORMATION:
            return []
        return [
            f"The registration to the MRI is poor: {self.findings(found)[0]}. Look at "
            "figures/dmri_registration.png, check both voxel sizes, and try syn or dmri.transform."
        ]


class ExportTransform(Stage):
    """For mrtransform: the matrix for -linear and, if there is a warp, the whole as a field for -warp."""

    name = "export_transform"
    task_bytes = 2**25

    def __init__(self, draft: Draft, transform: StoredTransform, mri: Grid, warped: bool) -> None:
        self.transform, self.mri, self.to_world = transform, mri, stored_to_world(draft.grid)
        self.matrix = draft.folder / "exports/mri_to_scan.txt"
        self.field = draft.folder / "exports/mri_to_scan.nii.gz" if warped else None
        self.reads, self.writes = [transform], [self.matrix, *filter(None, [self.field])]

    def process(self, payload: int) -> None:
        transform = self.transform.value
        matrix = self.to_world @ transform.matrix @ np.linalg.inv(stored_to_world(self.mri))
        self.matrix.write_bytes("".join(" ".join(f"{v:.12g}" for v in row) + "\n" for row in matrix).encode())
        if self.field:
            slices = Tiling(self.mri.shape, (1, *self.mri.shape[1:]))
            pieces = (
                applied(self.to_world, transform.to_scan(centres(self.mri, box)))[..., axis]
                for axis in range(3)
                for box in slices
            )
            with self.field.writing() as file:
                write_nifti(file, self.mri, 3, pieces)


def plan_registration(draft: Draft, job: Dmri, models: Models) -> Register:
    mri, placement = models.image.grid, plan_placement(draft, job, models.image)
    fixed = models.fa if job.contrast == "fa" else models.b0 or models.amplitude
    if fixed is None:
        raise draft.error("dmri.contrast", "there is no FA without gradients or tensors. Remove the key.")
    source = draft.background
    # Twice as fine as the MRI, as far as a small image allows.
    cell = source.grid.whole_voxels(side := mri.vox_um / 2)
    while source.grid.coarsened(cell).box.size > _COARSE_VOXELS:
        cell = source.grid.whole_voxels(side := side * 1.1)
    cell = three(min(n, max(1, whole // 8)) for n, whole in zip(cell, source.grid.shape, strict=True))
    coarse = draft.folder.layer("dmri/scan_coarse", source.grid.coarsened(cell), SCALAR)
    draft.add(Coarsen("dmri_coarse", source, cell, coarse))
    stage = draft.add(Register(draft, job, placement, fixed, coarse))
    draft.add(CheckRegistration(draft, stage))
    draft.add(ExportTransform(draft, stage.transform, mri, job.method == "syn" or not placement.is_linear))
    return stage
