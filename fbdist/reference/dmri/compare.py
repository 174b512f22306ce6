"""The scan against the MRI, voxel by voxel."""

import numpy as np

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box
from fbdist.geometry.transform import centres
from fbdist.methods.bingham import dispersion
from fbdist.methods.dmri import comparison
from fbdist.reference.registration.blocks import LABEL, LIBRARY_BYTES, SCALAR, blocks_of, write_voxels
from fbdist.reference.registration.carry_fods import CarryFods
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer


class Compare(BlockStage):
    """With `flat`, the scan sees only directions within its sections, so whole FODs cannot be compared."""

    name = "comparison"
    task_bytes = LIBRARY_BYTES + 2**25

    def __init__(self, draft: Draft, scan: CarryFods, fod: Layer, peaks: Layer, min_density: float) -> None:
        transform, flat = scan.transform, draft.in_plane
        self.transform, self.min_density, self.flat = transform, min_density, flat
        self.inputs = [scan.density, scan.coverage, scan.fod, fod, peaks]
        self.grid = self.inputs[0].grid
        names = ["angle", "missed", "extra", *(["through_plane"] if flat else ["acc", "scan_odi", "mri_odi"])]
        self.mask = draft.folder.layer("comparison_mask", self.grid, LABEL)
        self.maps = {
            name: draft.folder.layer(f"comparison_{name}", self.grid, SCALAR).where(self.mask)
            for name in names
        }
        self.reads, self.writes = [*self.inputs, transform], [self.mask, *self.maps.values()]
        self.settings, self.tiling = {"min_density": min_density}, blocks_of(self.grid)

    def process_block(self, box: Box) -> None:
        density, coverage = (layer.read(box) for layer in self.inputs[:2])
        where = (density > 0) & (density >= self.min_density * coverage)
        if not where.any():
            return
        scan, mri, theirs = (layer.read(box)[:, where].T for layer in self.inputs[2:])
        ours, theirs = comparison.peaks_of(scan), theirs.reshape(len(scan), -1, 3)
        if self.flat:
            # The scan's z is constant within a section, so its gradient is the section's normal.
            normals = self.transform.value.jacobians(centres(self.grid, box)[where])[:, 2]
            theirs, steepness = comparison.projected(theirs, normals)
            ours, measures = comparison.projected(ours, normals)[0], {"through_plane": steepness}
        else:
            measures = {"acc": comparison.angular_correlation(scan, mri)}
            measures |= {"scan_odi": dispersion(scan.T)[0], "mri_odi": dispersion(mri.T)[0]}
        measures |= comparison.peak_errors(ours, theirs)._asdict()
        kept = ours[:, 0].any(-1) & theirs.any((1, 2))
        where[where] = kept
        writes = [(layer, measures[name][kept]) for name, layer in self.maps.items()]
        write_voxels(box, where, [(self.mask, np.ones(kept.sum())), *writes])
