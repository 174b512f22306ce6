"""The transform, for other tools."""

import numpy as np

from fbdist.engine.stage import Stage
from fbdist.files.location import Location
from fbdist.formats.nifti_writer import write_nifti
from fbdist.geometry.tiling import Tiling
from fbdist.geometry.transform import applied, centres, stored_to_world
from fbdist.reference.registration.space import Space
from fbdist.reference.registration.worlds import Matrix, into_file, into_scan_file, or_identity
from fbdist.stages.draft import Draft
from fbdist.storage.tally import Tally


class ExportTransform(Stage):
    """For mrtransform: the matrix for -linear and, if there is a warp, the whole as a field for -warp.

    Both fit the user's own files. Where those lie elsewhere than our exports, a second matrix fits these.
    """

    task_bytes = 2**25

    def __init__(
        self, draft: Draft, space: Space, warped: bool, reference_file: Location | None = None
    ) -> None:
        self.name = "export_transform" if space.key == "dmri" else f"export_{space.key}_transform"
        self.transform, self.reference, self.to_world = (
            space.transform,
            space.grid,
            stored_to_world(draft.grid),
        )
        self.matrix = draft.folder / f"exports/{space.stem}_to_scan.txt"
        self.field = draft.folder / f"exports/{space.stem}_to_scan.nii.gz" if warped else None
        self.reads, self.writes = [self.transform], [self.matrix, *filter(None, [self.field])]
        files = into_scan_file(draft), into_file(reference_file, space.grid)
        self.scan_file, self.reference_file = map(or_identity, files)
        self.for_exports = None
        if any(matrix is not None for matrix in files):
            self.for_exports = draft.folder / f"exports/{space.stem}_to_scan_for_exports.txt"
            self.writes = [*self.writes, self.for_exports]
            self.settings = np.round([self.scan_file, self.reference_file], 9).tolist()

    def process(self, payload: int) -> None:
        transform = self.transform.value
        matrix = self.to_world @ transform.matrix @ np.linalg.inv(stored_to_world(self.reference))
        _write_matrix(self.matrix, self.scan_file @ matrix @ np.linalg.inv(self.reference_file))
        if self.for_exports:
            _write_matrix(self.for_exports, matrix)
        if self.field:
            slices = Tiling(self.reference.shape, (1, *self.reference.shape[1:]))
            pieces = (
                applied(self.scan_file @ self.to_world, transform.to_scan(centres(self.reference, box)))[
                    ..., axis
                ]
                for axis in range(3)
                for box in slices
            )
            with self.field.writing() as file:
                write_nifti(file, self.reference, 3, pieces)

    def findings(self, tally: Tally) -> list[str]:
        if self.for_exports is None:
            return []
        return [f"{self.matrix.name} fits your own files in MRtrix3, and {self.for_exports.name} our exports"]


def _write_matrix(target: Location, matrix: Matrix) -> None:
    target.write_bytes("".join(" ".join(f"{v:.12g}" for v in row) + "\n" for row in matrix).encode())
