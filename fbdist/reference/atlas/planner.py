"""The stages of an atlas."""

from dataclasses import dataclass

import numpy as np

from fbdist.engine.stage import Stage
from fbdist.figures.atlas import draw_outlines
from fbdist.formats.structures import Tree
from fbdist.geometry.anatomy import letters_of
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import rotation_of
from fbdist.job.atlas import Atlas
from fbdist.job.regions import RegionSpec
from fbdist.reference.atlas.codes import CodesInScan, Coverage, Encode, StoreStructures
from fbdist.reference.atlas.given import plan_given
from fbdist.reference.atlas.regions import NamedAnatomy
from fbdist.reference.atlas.register import RegisterAtlas
from fbdist.reference.atlas.source import open_atlas
from fbdist.reference.atlas.table import StructureTable
from fbdist.reference.registration.blocks import LIBRARY_BYTES
from fbdist.reference.registration.carrying import plan_carrying
from fbdist.reference.registration.coarse import plan_coarse
from fbdist.reference.registration.export import ExportTransform
from fbdist.reference.registration.lookup import LOOKUP_BYTES
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft
from fbdist.stages.export.files import ExportImage, Tractograms
from fbdist.stages.ingest.copying import chunked_volume
from fbdist.stages.modality import Stacking
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.regions.files import plan_labels
from fbdist.stages.sources import PlacedScan
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.volume import Volume

#: The scan's longest side must be within these multiples of the atlas's, and its shortest this many voxels.
_LEAST_SPAN, _MOST_SPAN, _LEAST_VOXELS = 0.15, 8, 4


@dataclass(frozen=True)
class RegisteredAtlas(NamedAnatomy):
    scan: Layer
    template: Layer


def plan_anatomy(draft: Draft) -> RegisteredAtlas:
    """The registration, planned when a region first needs it."""
    job = draft.job.atlas
    assert job
    maps, atlas = dict(draft.maps), draft.once("atlas", lambda: _plan_registration(draft, job))
    draft.maps = maps  # What it stores is no map of the scan.
    return atlas


def _plan_registration(draft: Draft, job: Atlas) -> RegisteredAtlas:
    files, image = open_atlas(draft, job), _image(draft, job)
    _check_size(draft, image.grid, files.template.grid)

    def chunked(name: str, file: PlacedScan) -> Volume:
        # What the file says of its own voxel size was weighed when it was opened.
        warnings, volume = (
            len(draft.warnings),
            chunked_volume(draft, f"work/atlas_{name}", file.scan, file.grid),
        )
        del draft.warnings[warnings:]
        return volume

    sides = chunked("sides", files.sides) if files.sides else None
    encode = draft.add(
        Encode(draft, files.tree, chunked("labels", files.labels), sides, files.labels.location)
    )
    side_um = files.template.grid.vox_um
    template = plan_coarse(
        draft, "atlas_template", "atlas/atlas_template", chunked("template", files.template), side_um
    )
    scan = plan_coarse(draft, "atlas_coarse", "atlas/atlas_scan", image, 0.75 * template.grid.vox_um)
    grid = files.template.grid
    grid = grid.coarsened(grid.whole_voxels(job.cell.um())) if job.cell else template.grid
    space, given = (
        Space.of(draft, "atlas", "atlas", "atlas", grid),
        plan_given(draft, job, files.template.grid),
    )
    held = draft.add(RegisterAtlas(draft, job, files.tree, space, (scan, template, encode.codes), given)).held
    cells = draft.grid.coarsened(draft.grid.whole_voxels(files.labels.grid.vox_um / 4))
    draft.facts |= {"atlas": files.name, "atlas_voxel_um": files.labels.grid.voxel_um}
    codes = CodesInScan(encode.codes, space, held, cells, job.hemisphere)
    return RegisteredAtlas(draft, files.tree, codes, encode.counts, scan, template)


def _image(draft: Draft, job: Atlas) -> Volume:
    if draft.grid.shape[0] == 1 or draft.stacking is Stacking.INDEPENDENT:
        raise draft.error(
            "atlas", "needs a volume, or sections in register, and the scan is of single sections. Remove it."
        )
    if job.image:
        image = plan_labels(draft, RegionSpec.model_construct(**dict(job.image)), "atlas.image").volume
        if not np.allclose(image.grid.rotation, draft.grid.rotation, atol=1e-3):
            raise draft.error("atlas.image", "lies along other axes than the scan. Save it along the same.")
        return image
    try:
        return draft.background
    except StopIteration:
        why = "the mask names a structure and this method has no image before it"
        if draft.unstored:
            why = "this job stores no map to register on"
        raise draft.error("atlas.image", f"is needed, as {why}. Add one.") from None


def _check_size(draft: Draft, scan: Grid, template: Grid) -> None:
    span = max(scan.extent_um) / max(template.extent_um)
    is_thin = (
        min(scan.extent_um) < _LEAST_VOXELS * max(template.extent_um) / 130 or min(scan.shape) < _LEAST_VOXELS
    )
    assert draft.job.atlas
    if not draft.job.atlas.transform and (is_thin or not _LEAST_SPAN < span < _MOST_SPAN):
        sizes = [" × ".join(f"{um / 1000:.3g}" for um in grid.extent_um) for grid in (scan, template)]
        raise draft.error(
            "atlas",
            f"the scan spans {sizes[0]} mm and the atlas {sizes[1]} mm, too unlike to register. Check "
            "input.voxel_size, or give atlas.transform.",
        )


class DrawOutlines(Stage):
    name = "atlas_outlines"

    def __init__(self, draft: Draft, tree: Tree, scan: Layer, codes: CodesInScan) -> None:
        self.tree, self.scan, self.codes = tree, scan, codes.at(scan.grid)
        self.figure = draft.folder / "figures/atlas_registration.png"
        self.reads, self.writes, self.settings = [scan, *codes.reads], [self.figure], codes.side
        self.task_bytes = LIBRARY_BYTES + LOOKUP_BYTES + 40 * scan.grid.box.size

    def process(self, payload: int) -> None:
        space, grid = self.codes.space, self.scan.grid
        letters = letters_of(np.array(space.grid.rotation) @ rotation_of(space.transform.value.matrix).T)
        values, codes = self.scan.read(grid.box), self.codes.read(grid.box)
        draw_outlines(self.figure, values, codes // 2, grid, letters, self.tree.structures)


def plan_atlas(
    draft: Draft,
    job: Atlas,
    maps: dict[str, Layer],
    directions: Directions,
    streamlines: StreamlineStore | None,
) -> Tractograms:
    atlas = plan_anatomy(draft)
    tree, codes = atlas.tree, atlas.codes
    if draft.in_plane:
        draft.warnings.append(
            "Directions lie in the plane of the sections, so the axes in tables/structures.csv show only "
            "that part of each structure's fibres. Compare them between brains that were cut alike."
        )
    draft.add(DrawOutlines(draft, tree, atlas.scan, codes))
    stored = draft.add(StoreStructures(draft, tree, codes))
    coverage = draft.add(Coverage(draft, tree, codes))
    draft.add(StructureTable(draft, directions, tree, codes, (atlas.voxels, coverage.counts)))
    for layer in (*stored.layers_written, atlas.scan, atlas.template) if "nifti" in draft.job.exports else ():
        draft.add(ExportImage(layer, draft.folder / f"exports/{layer.name}.nii.gz"))
    if job.carry or "nifti" in draft.job.exports:
        draft.add(ExportTransform(draft, codes.space, job.registration != "affine"))
    return plan_carrying(draft, codes.space, job.maps, maps, directions, streamlines) if job.carry else {}
