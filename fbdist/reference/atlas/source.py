"""Opening an atlas. Its world is right, anterior, superior, and its stored frame is its template's."""

from dataclasses import dataclass, replace

import numpy as np

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats import brainglobe
from fbdist.formats.mri import is_nifti
from fbdist.formats.readers import open_scan
from fbdist.formats.structures import Tree, read_tree
from fbdist.geometry.anatomy import rotation_of_letters
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import applied, corners, stored_to_world
from fbdist.job.atlas import Atlas, AtlasFile
from fbdist.job.section import suggestion
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.placing import placed_grid
from fbdist.stages.sources import PlacedScan


@dataclass(frozen=True)
class AtlasFiles:
    name: str
    template: PlacedScan
    labels: PlacedScan
    #: None if the midline halves the labels' grid.
    sides: PlacedScan | None
    tree: Tree


def open_atlas(draft: Draft, job: Atlas) -> AtlasFiles:
    if job.template and job.labels and job.tree:
        template = _open_file(draft, job.template, "template", None)
        labels = _open_file(draft, job.labels, "labels", template)
        sides = _open_file(draft, job.sides, "sides", labels) if job.sides else None
        return AtlasFiles(job.labels.path.name, template, labels, sides, read_tree(job.tree))
    try:
        return _open_folder(job.path or _cached(job.name or ""))
    except InputError as error:
        raise draft.error("atlas.path" if job.path else "atlas.name", str(error)) from None


def _cached(name: str) -> Location:
    if name not in (cached := brainglobe.cached_atlases()):
        others = f"{suggestion(name, list(cached))} Or fetch" if cached else "Fetch"
        raise InputError(
            f'{brainglobe.cache_folder()} holds no atlas "{name}". {others} it with "brainglobe install -a '
            'NAME", or give its folder as path.'
        )
    return cached[name]


def _turned(grid: Grid, letters: str) -> Grid:
    return replace(grid, rotation=three(three(row) for row in rotation_of_letters(letters).tolist()))


def _open_folder(folder: Location) -> AtlasFiles:
    about, template = brainglobe.read_metadata(folder), open_scan(folder / "reference.tiff")
    grid = _turned(Grid(template.shape, about.voxel_um), about.orientation)

    def labels(name: str) -> PlacedScan:
        if (scan := open_scan(folder / name, of_labels=True)).shape != grid.shape:
            raise InputError(f"{scan.location}: has not the shape of reference.tiff. Fetch the atlas again.")
        return PlacedScan(scan, grid)

    sides = None if about.symmetric else labels("hemispheres.tiff")
    tree = read_tree(folder / "structures.json")
    return AtlasFiles(folder.name, PlacedScan(template, grid), labels("annotation.tiff"), sides, tree)


def _open_file(draft: Draft, file: AtlasFile, name: str, beside: PlacedScan | None) -> PlacedScan:
    """Only a NIfTI's header is believed about the axes: atlases' NRRDs often state wrong ones."""
    key, scan = f"atlas.{name}", open_scan(file.path, of_labels=beside is not None, **file.selection)
    is_headed = is_nifti(file.path) and scan.anchored and not (file.orientation or file.voxel_size)
    if scan.shape[0] == 1:
        raise draft.error(key, f"{file.path} is a single slice. Give a volume.")
    if beside and scan.shape == beside.grid.shape and not (is_headed or file.orientation or file.voxel_size):
        return PlacedScan(scan, beside.grid)
    grid = placed_grid(draft, scan, file.voxel_size, f"{key}.voxel_size")
    if file.orientation:
        grid = _turned(replace(grid, origin_um=(0.0, 0.0, 0.0)), file.orientation)
    elif not (is_nifti(file.path) and scan.anchored):
        if beside is None:
            message = f"is missing, and {file.path} is no NIfTI that states it. Add it, as in asr."
            raise draft.error(f"{key}.orientation", message)
        grid = replace(grid, rotation=beside.grid.rotation)
    if beside is None:
        return PlacedScan(scan, grid)
    ours, theirs = (applied(stored_to_world(g), corners(g)) for g in (grid, beside.grid))
    slack = 2 * max(*grid.voxel_um, *beside.grid.voxel_um) / 1000
    if np.abs(np.ptp(ours, axis=0) - np.ptp(theirs, axis=0)).max() > slack:
        spans = [" × ".join(f"{mm:.3g}" for mm in np.ptp(box, axis=0)) for box in (ours, theirs)]
        raise draft.error(
            key,
            f"{file.path} spans {spans[0]} mm (right, anterior, superior), and {beside.location} spans "
            f"{spans[1]} mm. Check the voxel_size and orientation of both.",
        )
    shift = np.linalg.solve(grid.to_world_mm, theirs.mean(0) - ours.mean(0))[::-1]
    return PlacedScan(scan, replace(grid, origin_um=three(np.add(grid.origin_um, shift).tolist())))
