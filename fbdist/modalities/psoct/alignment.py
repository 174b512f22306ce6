"""Shifting and turning each section onto the one before it."""

import numpy as np

from fbdist.engine.stage import Stage
from fbdist.files.tables import write_table
from fbdist.methods.planar import affine
from fbdist.modalities.psoct import pictures
from fbdist.modalities.psoct.maps import Maps
from fbdist.modalities.psoct.registration import as_tally, by_section, least_correlation, unmatched
from fbdist.stages.draft import Draft
from fbdist.storage.tally import Tally


class AlignSections(Stage):
    """Its note holds, for each section, its turn and the matrix from the first section to it."""

    name = "psoct_alignment"

    def __init__(self, draft: Draft, maps: Maps) -> None:
        self.maps, self.aspect = maps, draft.grid.voxel_um[1] / draft.grid.voxel_um[2]
        self.note, self.table = draft.folder.note(self.name), draft.folder / "tables/section_alignment.csv"
        self.reads, self.writes, self.settings = (
            maps.reads,
            [self.note, self.table],
            [maps.settings, self.aspect],
        )
        self.task_bytes = pictures.registration_bytes(maps.shape)

    @property
    def tasks(self) -> int:
        return self.maps.shape[0]

    def process(self, payload: int) -> Tally:
        matrix, alike = np.eye(3), 1.0
        if payload:
            before, here = (pictures.overview(self.maps, k) for k in (payload - 1, payload))
            levels = affine.pyramid(before, here)
            found = affine.register(levels, affine.rigid(self.aspect), self.aspect)
            alike = affine.correlation(levels[-1], found)
            # A false match would carry every later section with it.
            matrix = found if alike >= least_correlation(self.maps) else matrix
        return as_tally(payload, [*matrix.ravel(), alike])

    def finish(self, tally: Tally) -> None:
        centre = np.array([(self.maps.shape[2] - 1) / 2, (self.maps.shape[1] - 1) / 2, 1])
        matrix, sections, rows = np.eye(3), [], []
        for k, figures in enumerate(by_section(tally)):
            matrix = figures[:9].reshape(3, 3) @ matrix
            turn = float(affine.turn_of(matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1], self.aspect))
            sections.append({"matrix": matrix.tolist(), "turn": turn})
            rows.append([k, *np.round([*(matrix @ centre - centre)[:2], turn, figures[9]], 3).tolist()])
        self.note.write(sections)
        write_table(self.table, ["section", "shift_x_vox", "shift_y_vox", "turn_deg", "correlation"], rows)

    def warnings(self, tally: Tally) -> list[str]:
        weak = unmatched(by_section(tally)[:, 9], self.maps)
        return (
            [f"Section {weak} hardly matches the one before, and was not moved against it."] if weak else []
        )
