"""Registering the scan to another."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbdist.engine.stage import ResultStage, Stage
from fbdist.errors import InputError
from fbdist.figures.registration import draw_overlay
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform, applied, corners, rotation_of, stored_to_world
from fbdist.job.reference import Reference
from fbdist.reference.registration.blocks import LIBRARY_BYTES
from fbdist.reference.registration.coarse import COARSE_VOXELS, cell_for, read_cell_means
from fbdist.reference.registration.footprint import covering
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer
from fbdist.storage.transform import StoredTransform
from fbdist.storage.volume import Volume

#: A fit is poor if the textures match less than this many times better than out of step, or if one
#: elsewhere scores this share of it.
_LEAST_DETAIL, _TIE = 1.5, 0.9


def as_stated(scan: Grid, reference: Grid) -> Transform:
    """Where the two files say that they lie. Two single sections share their plane."""
    matrix = np.linalg.inv(stored_to_world(scan)) @ stored_to_world(reference)
    if scan.shape[0] == 1 == reference.shape[0] and np.allclose(matrix[2, :2], 0):
        matrix[2, 3] = scan.origin_um[0] - matrix[2, 2] * reference.origin_um[0]
    return Transform(matrix)


class KeepInPlace(Stage):
    name = "reference_registration"

    def __init__(self, transform: StoredTransform, stated: Transform) -> None:
        self.transform, self.stated = transform, stated
        self.writes, self.settings = [transform], stated.matrix.round(9).tolist()

    def process(self, payload: int) -> None:
        self.transform.write(self.stated)


class ScanFit(NamedTuple):
    #: Where the scan's middle lies in the reference.
    centre_z_um: float
    centre_y_um: float
    centre_x_um: float
    #: From how the files state that the two lie.
    turn_deg: float
    scale: float
    detail: float
    rival: float

    @property
    def is_poor(self) -> bool:
        return self.detail < _LEAST_DETAIL or self.rival > _TIE


class RegisterScan(ResultStage[ScanFit]):
    """Searches the coarse reference, and refines on a finer copy of the part that the scan covers."""

    name, result, may_refuse = "reference_registration", ScanFit, True
    task_bytes = LIBRARY_BYTES + 2**27 + 80 * COARSE_VOXELS

    def __init__(
        self, draft: Draft, job: Reference, space: Space, scan: Layer, coarse: Layer, whole: Volume
    ) -> None:
        self.scan, self.coarse, self.whole, self.transform = scan, coarse, whole, space.transform
        self.method, self.mirror = job.method, job.mirror
        self.table, self.figure = (
            draft.folder / name for name in (f"tables/{self.name}.csv", f"figures/{self.name}.png")
        )
        self.reads, self.writes = [scan, coarse, whole], [self.transform, self.table, self.figure]
        self.settings = [self.method, self.mirror]

    def process(self, payload: int) -> ScanFit:
        from fbdist.methods.alignment import brains, matching, repeats
        from fbdist.methods.alignment.information import agreement
        from fbdist.methods.alignment.specimen import Specimen, scaled
        from fbdist.methods.alignment.volumes import Overlay

        scan, reference = (
            Specimen.filling(scaled(layer.read(layer.grid.box), layer.grid))
            for layer in (self.scan, self.coarse)
        )
        for name, each in (("input.path", scan), ("reference.path", reference)):
            if not each.image.values.any():
                raise InputError(f"{name}: has no contrast to register on. Check the file and its channel.")
        stated = rotation_of(as_stated(self.scan.grid, self.coarse.grid).matrix).T
        start = stated * [-1 if self.mirror else 1, 1, 1]
        with matching.repeatable():
            matrix, rival = repeats.found_in(scan, reference, start)
            outline = applied(matrix, corners(self.scan.grid))
            window = covering(self.whole.grid, outline, 4 * self.coarse.grid.vox_um / self.whole.grid.vox_um)
            cell = cell_for(self.whole.grid.cropped(window), self.scan.grid.vox_um)
            if (cells := self.whole.grid.coarsened(cell)).vox_um < 0.75 * self.coarse.grid.vox_um:
                box = window.coarsened(cell)
                reference = Specimen.filling(
                    scaled(read_cell_means(self.whole, cell, box), cells.cropped(box))
                )
            matrix = repeats.refined(scan, reference, matrix, self.method == "rigid")
            size = min(repeats.size_of(scan.image), repeats.size_of(reference.image))
            transform = Transform(np.linalg.inv(matrix))
            if self.method == "deformable":
                transform = matching.deformed(scan, reference, matrix, size)
            detail = matching.judged(scan, reference, transform, size, scan.known).detail
        self.transform.write(transform)
        # A mirror image may be one along any axis.
        starts = [stated * signs for signs in 1 - 2 * np.eye(3)] if self.mirror else [stated]
        turn = min(brains.angle_between(matrix, each) for each in starts)
        middle = transform.to_reference(corners(self.scan.grid).mean(0, keepdims=True))[0, ::-1]
        scale = abs(np.linalg.det(matrix)) ** (-1 / 3)
        fit = ScanFit(*map(float, (*middle, np.degrees(turn), scale, detail, rival)))
        write_table(self.table, [*fit._fields, "fit"], [[*rounded(fit), "poor" if fit.is_poor else "good"]])
        shown = scan.image.resampled(max(scan.image.side_for(300_000), scan.image.spacing.min()))
        targets = transform.to_reference(shown.points())
        pair = [replace(shown, values=reference.image.at(targets)), shown]
        if self.scan.grid.shape[0] == 1:
            pair = [type(p)(p.values[..., 0], p.spacing[:2], p.origin[:2]) for p in pair]
        theirs, ours = pair
        draw_overlay(self.figure, Overlay(theirs, ours, agreement(theirs, ours, ours.points())), "reference")
        return fit

    def findings(self, found: dict[int, ScanFit]) -> list[str]:
        z, y, x, turn, _, detail, _ = found[0]
        return [
            f"the scan's middle lies at z {z:.6g}, y {y:.6g}, x {x:.6g} um, turned by {turn:.1f}°; "
            f"detail {detail:.1f} times chance"
        ]

    def warnings(self, found: dict[int, ScanFit]) -> list[str]:
        cause = "another place fits about as well" if found[0].rival > _TIE else "the textures hardly match"
        message = (
            f"The registration to the reference is poor: {cause}. Look at figures/{self.figure.name}, check "
            "both voxel sizes, and try reference.centre or reference.mirror."
        )
        return [message] if found[0].is_poor else []
