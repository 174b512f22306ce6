"""The scan against the MRI, voxel by voxel."""

import numpy as np

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box
from fbdist.geometry.transform import centres
from fbdist.methods.alignment.plane import is_slab
from fbdist.methods.bingham import dispersion
from fbdist.methods.dmri import comparison
from fbdist.reference.dmri.models import FibreModel
from fbdist.reference.registration.blocks import (
    LABEL,
    LIBRARY_BYTES,
    SCALAR,
    axes_of,
    blocks_of,
    write_voxels,
)
from fbdist.reference.registration.carry_fods import CarryFods
from fbdist.stages.draft import Draft


class Compare(BlockStage):
    """With `flat`, the scan sees only directions within its sections, so whole FODs cannot be compared.

    Nor can they where the MRI has only peaks.
    """

    version = 2
    task_bytes = LIBRARY_BYTES + 2**25

    def __init__(self, draft: Draft, scan: CarryFods, model: FibreModel, min_density: float) -> None:
        self.name, self.model, self.suffix = f"comparison{model.suffix}", model.name, model.suffix
        transform, flat = scan.transform, draft.in_plane
        self.transform, self.min_density, self.flat = transform, min_density, flat
        self.inputs = [scan.density, scan.coverage, scan.fod, model.fod, model.peaks]
        self.grid = self.inputs[0].grid
        self.thickness_um = draft.grid.extent_um[0] if is_slab(draft.grid, self.grid) else 0
        names = ["angle", "missed", "extra"]
        names += ["through_plane"] if flat else ["acc", "scan_odi", "mri_odi"] * model.has_shape
        self.mask = draft.folder.layer(f"comparison_mask{model.suffix}", self.grid, LABEL)
        self.maps = {
            name: draft.folder.layer(f"comparison_{name}{model.suffix}", self.grid, SCALAR).where(self.mask)
            for name in names
        }
        #: The scan's highest peak and then the MRI's peaks, as unit vectors in the scan's frame.
        self.pairs = draft.folder.layer(
            f"dmri/peak_pairs{model.suffix}", self.grid, axes_of(1 + comparison.PEAKS)
        )
        self.reads, self.writes = [*self.inputs, transform], [self.mask, self.pairs, *self.maps.values()]
        self.settings, self.tiling = {"min_density": min_density, "maps": names}, blocks_of(self.grid)

    def process_block(self, box: Box) -> None:
        density, coverage = (layer.read(box) for layer in self.inputs[:2])
        # A slab that only clips a voxel's corner does not speak for the voxel.
        across = np.linalg.norm(self.transform.value.matrix[2, :3] * self.grid.voxel_um[::-1])
        full = min(1, self.thickness_um / across) * abs(np.linalg.det(self.transform.value.matrix))
        where = (density > 0) & (density >= self.min_density * np.maximum(coverage, full))
        if not where.any():
            return
        scan, mri, theirs = (layer.read(box)[:, where].T for layer in self.inputs[2:])
        ours, theirs = comparison.peaks_of(scan), theirs.reshape(len(scan), -1, 3)
        jacobians, measures = self.transform.value.jacobians(centres(self.grid, box)[where]), {}
        if self.flat:
            # The scan's z is constant within a section, so its gradient is the section's normal.
            normals = jacobians[:, 2]
            theirs, steepness = comparison.projected(theirs, normals)
            ours, measures = comparison.projected(ours, normals)[0], {"through_plane": steepness}
        elif "acc" in self.maps:
            measures = {"acc": comparison.angular_correlation(scan, mri)}
            measures |= {"scan_odi": dispersion(scan.T)[0], "mri_odi": dispersion(mri.T)[0]}
        measures |= comparison.peak_errors(ours, theirs)._asdict()
        kept = ours[:, 0].any(-1) & theirs.any((1, 2))
        where[where] = kept
        writes = [(layer, measures[name][kept]) for name, layer in self.maps.items()]
        pairs = comparison.unit(np.concatenate([ours[:, :1], theirs], 1) @ jacobians.transpose(0, 2, 1))
        write_voxels(box, where, [(self.mask, np.ones(kept.sum())), (self.pairs, pairs[kept]), *writes])
