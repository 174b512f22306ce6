"""Registering the scan to the atlas, and saying how far the result can be trusted."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fbdist.engine.stage import ResultStage
from fbdist.errors import InputError
from fbdist.files.tables import rounded, write_table
from fbdist.formats.structures import Tree
from fbdist.geometry.anatomy import letters_of, mirrored, rotation_of_letters
from fbdist.geometry.transform import Points, Transform, applied, rotation_of
from fbdist.job.atlas import Atlas
from fbdist.reference.atlas.codes import SIDES, divisions_of
from fbdist.reference.atlas.given import Ants, Brainreg
from fbdist.reference.registration.blocks import LABEL, LIBRARY_BYTES, WholeStage
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft
from fbdist.stages.regions.sampling import sample
from fbdist.storage.layer import Layer

if TYPE_CHECKING:
    from fbdist.methods.alignment.brains import Placing
    from fbdist.methods.alignment.specimen import Flags, Specimen

#: Beyond any of these, a fit is called poor.
_LEAST_DICE, _LEAST_DETAIL, _MOST_FOLDED, _MOST_STRAIN, _MOST_SCALE = 0.88, 1.5, 0.005, 1.6, 1.7
#: A fit elsewhere that scores this share of the best cannot be told from it.
_TIE = 0.95
#: A hemisphere has at least this share of its tissue on its own side.
_ONE_SIDED = 0.7


class AtlasFit(NamedTuple):
    orientation: str
    #: "given" or "assumed".
    left_right: str
    dice: float
    detail: float
    folded: float
    #: Of the scan over the atlas, along the axes of least and most stretch.
    least_scale: float
    most_scale: float
    share_on_right: float
    #: The score of the best fit elsewhere over this one's, and its orientation.
    rival: float = 0.0
    rival_orientation: str = ""

    @property
    def faults(self) -> list[str]:
        scale = f"the scan is {self.least_scale:.2f} to {self.most_scale:.2f} times the atlas's size"
        either = f"{self.rival_orientation} or its mirror image, {mirrored(self.rival_orientation)}"
        either += " (only you can tell which)"
        checks = {
            f"the outlines agree with a Dice of only {self.dice:.2f}": self.dice < _LEAST_DICE,
            "the anatomy inside matches little better than by chance": self.detail < _LEAST_DETAIL,
            f"the transform folds in {self.folded:.1%} of the tissue": self.folded > _MOST_FOLDED,
            scale: self.most_scale > _MOST_STRAIN * self.least_scale
            or max(self.most_scale, 1 / self.least_scale) > _MOST_SCALE,
            "another place in the atlas fits about as well": _TIE < self.rival <= 1 / _TIE,
            f"the scan fits much better as {either}": self.rival > 1 / _TIE,
        }
        return [fault for fault, found in checks.items() if found]


class RegisterAtlas(ResultStage[AtlasFit], WholeStage):
    name, result, may_refuse = "atlas_registration", AtlasFit, True
    gives_verdict = True

    def __init__(
        self,
        draft: Draft,
        job: Atlas,
        tree: Tree,
        space: Space,
        images: tuple[Layer, Layer, Layer],
        given: Brainreg | Ants | None,
    ) -> None:
        """`images` are the coarse scan, the coarse template and the codes."""
        (self.scan, self.template, self.codes), self.space, self.given = images, space, given
        self.letters, self.side, self.affine = job.orientation, job.hemisphere, job.registration == "affine"
        self.tree = tree
        self.held = draft.folder.layer("atlas/held", self.scan.grid, LABEL)
        self.table = draft.folder / "tables/atlas_registration.csv"
        self.reads = [*images, *(given.reads if given else [])]
        self.writes = [space.transform, self.held, self.table]
        self.settings = [self.letters, self.side, self.affine, given and given.settings]
        voxels = self.scan.grid.box.size + self.template.grid.box.size
        self.task_bytes = LIBRARY_BYTES + max(3 * 2**26 + 56 * voxels, given.task_bytes if given else 0)

    def process(self, payload: int) -> AtlasFit:
        from fbdist.methods.alignment import brains, matching
        from fbdist.methods.alignment.specimen import Specimen, scaled

        values, grid = self.scan.read(self.scan.grid.box), self.template.grid
        if np.ptp(values) <= 1e-6 * np.abs(values).max():
            raise InputError("atlas: the scan has no contrast. Give another image of it as atlas.image.")
        codes = sample(self.codes.grid, self.codes.read, self.codes.dtype, grid, grid.box, False).T
        scan, right, rival = Specimen.of(values, self.scan.grid), codes % 2 == 1, None
        atlas = replace(Specimen.filling(scaled(self.template.read(grid.box), grid)), tissue=codes > 0)
        atlas, size = replace(atlas, divisions=divisions_of(codes, self.tree)), brains.size_of(atlas)
        _check_labels_on(atlas)
        with matching.repeatable():
            if self.given:
                transform = self.given.transform(self.scan.grid, grid)
            else:
                matrix, rival = self._placed(scan, atlas, right)
                transform = Transform(np.linalg.inv(matrix))
                transform = transform if self.affine else matching.deformed(scan, atlas, matrix, size)
            # Only large losses excuse a mismatch, but small ones are no part of a structure either.
            judged = matching.judged(scan, atlas, transform, size, brains.held_by(scan, atlas, transform))
            held = brains.held_by(scan, atlas, transform, least=0.4)
        turn, scales = np.array(grid.rotation), np.linalg.svd(transform.matrix[:3, :3], compute_uv=False)
        fit = AtlasFit(
            letters_of(turn @ rotation_of(transform.matrix).T),
            "given" if self.letters or self.side or self.given else "assumed",
            *judged,
            float(scales[2]),
            float(scales[0]),
            _share_on_right(atlas, right, transform.to_reference(scan.points(5000))),
            rival.score if rival else 0.0,
            letters_of(turn @ rotation_of(rival.matrix)) if rival else "",
        )
        self._check(fit, np.linalg.det(turn @ transform.matrix[:3, :3]))
        self.space.transform.write(transform)
        self.held.write(self.held.grid.box, held.T.astype(np.uint8, order="C"))
        row = [*fit[:2], "poor" if fit.faults else "good", *rounded(fit[2:-1], 4)]
        write_table(self.table, [*fit._fields[:2], "fit", *fit._fields[2:-1]], [row])
        return fit

    def _placed(self, scan: "Specimen", atlas: "Specimen", right: "Flags") -> "Placing":
        from fbdist.methods.alignment.brains import placed

        to_world = rotation_of_letters(self.letters) if self.letters else np.array(self.scan.grid.rotation)
        from_world = np.array(self.template.grid.rotation).T
        found = placed(scan, atlas, rotation_of(from_world @ to_world), bool(self.letters))
        if self.side and not self.letters:
            share = _share_on_right(atlas, right, applied(found.matrix, scan.points(5000)))
            if SIDES[share > 0.5] != self.side:
                return placed(scan, atlas, rotation_of(from_world @ np.diag([-1, 1, 1]) @ to_world), False)
        return found

    def _check(self, fit: AtlasFit, handedness: float) -> None:
        if self.letters and handedness * np.linalg.det(rotation_of_letters(self.letters)) < 0:
            raise InputError(
                f"atlas.orientation: is {self.letters}, but atlas.transform takes the scan as "
                f"{fit.orientation}, its mirror image. Correct the one that is wrong."
            )
        share = fit.share_on_right if self.side == "right" else 1 - fit.share_on_right
        if self.side and share < _ONE_SIDED:
            remedy = f"Correct it, or set atlas.orientation to {mirrored(fit.orientation)}."
            if share > 1 - _ONE_SIDED:
                remedy = "To analyse one side of a whole brain, remove it and set mask.hemisphere."
            raise InputError(
                f"atlas.hemisphere: is {self.side}, but as {fit.orientation} only {share:.0%} of the scan's "
                f"tissue lies on that side. {remedy}"
            )

    def finish(self, found: dict[int, AtlasFit]) -> None:
        self.held.publish()

    def findings(self, found: dict[int, AtlasFit]) -> list[str]:
        fit = found[0]
        return [f"orientation {fit.orientation}, Dice {fit.dice:.3f}, detail {fit.detail:.1f} times chance"]

    def warnings(self, found: dict[int, AtlasFit]) -> list[str]:
        fit, warnings = found[0], []
        if fit.faults:
            warnings.append(
                f"The registration to the atlas is poor: {'; '.join(fit.faults)}. Look at "
                "figures/atlas_registration.png before you use any named structure. Check the voxel size and "
                "atlas.orientation, or give atlas.image or atlas.transform."
            )
        stated = np.array(self.scan.grid.rotation)
        is_mirrored = self.letters and np.linalg.det(stated @ rotation_of_letters(self.letters)) < 0
        if is_mirrored and not np.allclose(stated, np.eye(3)):
            warnings.append(
                f"atlas.orientation is {self.letters}, the mirror image of the {letters_of(stated)} that the "
                "scan's file states, so left and right differ from the file's. Check which is true."
            )
        if fit.left_right == "assumed":
            warnings.append(
                f"Left and right are assumed, as a brain fits the atlas as well mirrored. The scan is taken "
                f"as {fit.orientation}; if its hemispheres are the other way round, it is "
                f"{mirrored(fit.orientation)}. Set atlas.orientation to the true one."
            )
        return warnings


def _check_labels_on(atlas: "Specimen") -> None:
    """A wrong letter in the orientation of the labels leaves their extent as it is."""
    greys = atlas.image.values - atlas.image.values.mean()
    own, *flipped = (abs(greys[np.flip(atlas.tissue, axes)].sum()) for axes in ((), 0, 1, 2))
    if max(flipped) > 1.03 * own:
        raise InputError(
            "atlas.labels: lie better on the template when flipped. Check the orientation of both files."
        )


def _share_on_right(atlas: "Specimen", right: "Flags", points: Points) -> float:
    return float(atlas.flags_at(right, points).sum() / max(1, atlas.flags_at(atlas.tissue, points).sum()))
