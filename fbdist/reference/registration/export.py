"""The transform, for other tools."""

import numpy as np

from fbdist.engine.stage import Stage
from fbdist.formats.nifti_writer import write_nifti
from fbdist.geometry.tiling import Tiling
from fbdist.geometry.transform import applied, centres, stored_to_world
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft


class ExportTransform(Stage):
    """For mrtransform: the matrix for -linear and, if there is a warp, the whole as a field for -warp."""

    task_bytes = 2**25

    def __init__(self, draft: Draft, space: Space, warped: bool) -> None:
        self.name = "export_transform"
        self.transform, self.reference, self.to_world = (
            space.transform,
            space.grid,
            stored_to_world(draft.grid),
        )
        self.matrix = draft.folder / f"exports/{space.stem}_to_scan.txt"
        self.field = draft.folder / f"exports/{space.stem}_to_scan.nii.gz" if warped else None
        self.reads, self.writes = [self.transform], [self.matrix, *filter(None, [self.field])]

    def process(self, payload: int) -> None:
        transform = self.transform.value
        matrix = self.to_world @ transform.matrix @ np.linalg.inv(stored_to_world(self.reference))
        self.matrix.write_bytes("".join(" ".join(f"{v:.12g}" for v in row) + "\n" for row in matrix).encode())
        if self.field:
            slices = Tiling(self.reference.shape, (1, *self.reference.shape[1:]))
            pieces = (
                applied(self.to_world, transform.to_scan(centres(self.reference, box)))[..., axis]
                for axis in range(3)
                for box in slices
            )
            with self.field.writing() as file:
                write_nifti(file, self.reference, 3, pieces)
