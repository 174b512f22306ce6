"""The atlas of a result, for choosing by name after the run. It needs neither the scan nor the atlas."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.formats.structures import Structure, Tree
from fbdist.geometry.box import Triple, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import applied, corners, stored_to_world
from fbdist.job.section import suggestion
from fbdist.methods.binning import cell_sums
from fbdist.reference.atlas.codes import NOTE, CodesInScan, cubes_of
from fbdist.reference.atlas.regions import ByStructure, region_named
from fbdist.reference.registration.space import Space
from fbdist.stages.analysis.selection import Selection
from fbdist.stages.regions.lookup import Sampler
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Layer
from fbdist.storage.transform import StoredTransform
from fbdist.storage.values import StreamlineValues

#: The box around a structure is found from cells of this many atlas voxels a side.
_CELL = 4


@dataclass(frozen=True)
class StoredAnatomy:
    folder: ResultFolder
    tree: Tree
    codes: CodesInScan

    @classmethod
    def of(cls, folder: ResultFolder) -> "StoredAnatomy | None":
        note = folder.note(NOTE)
        if folder.relative(note.location) not in folder.finished():
            return None
        codes, held, template = (
            Layer.open(folder / f"atlas/{name}{SUFFIX}") for name in ("codes", "held", "atlas_template")
        )
        structures = tuple(
            Structure(id, short, name, tuple(path)) for id, short, name, path in note.value["structures"]
        )
        transform = StoredTransform(folder / "atlas/transform.npz")
        space = Space("atlas", "atlas", "atlas", template.grid, transform)
        return cls(
            folder,
            Tree(folder / "tables/structures.csv", structures),
            CodesInScan(codes, space, held, Grid.from_json(note.value["cells"]), note.value["side"]),
        )

    def bounds_um(self, region: ByStructure) -> NDArray[np.float64] | None:
        """Two corners (x, y, z) of a box around it in the scan, or None if it lies beyond the scan."""
        atlas, space, ends = self.codes.codes, self.codes.space, []
        cells, transform = atlas.grid.coarsened(three([_CELL] * 3)), space.transform.value
        to_frame = np.linalg.inv(stored_to_world(space.grid)) @ cells.affine_mm
        # Room for a cell's own width, where the warp stretches it to twice its size.
        slack = 2 * max(cells.voxel_um) * np.linalg.norm(transform.matrix[:3, :3], 2)
        slack += max(self.codes.grid.voxel_um)
        first, last = corners(self.codes.grid)[[0, -1]]
        for box in cubes_of(atlas.grid):
            if (inside := region.table[atlas.read(box)]).any():
                index = np.argwhere(cell_sums(inside, [_CELL] * 3)) + np.floor_divide(box.start, _CELL)
                points = transform.to_scan(applied(to_frame, index[:, ::-1].astype(float)))
                if len(points := points[((points > first - slack) & (points < last + slack)).all(1)]):
                    ends += [points.min(0) - slack, points.max(0) + slack]
        return np.array([np.min(ends, 0), np.max(ends, 0)]) if ends else None

    def deepest_um(self, region: ByStructure) -> Triple | None:
        """The point (z, y, x) furthest inside it, in the piece of the scan that holds most of it."""
        from scipy import ndimage

        grid = Layer.open(self.folder / f"structures{SUFFIX}").grid
        codes = self.codes.at(grid)
        box = max(cubes_of(grid), key=lambda box: np.count_nonzero(region.table[codes.read(box)]))
        if not (inside := region.table[codes.read(box)]).any():
            return None
        depth = ndimage.distance_transform_edt(np.pad(inside, 1), grid.voxel_um)
        index = np.add(np.unravel_index(depth.argmax(), depth.shape), box.start) - 1
        return three(grid.points_um(index[::-1]).tolist()[::-1])


def through_region(selection: Selection, met: StreamlineValues | None, name: str) -> Selection:
    """Those through a region of the job, which `met` records, or else through a structure of its atlas."""
    named, store = list(met.names) if met else [], selection.store
    if met and name in named:
        return selection.where(met, name, lambda flags: flags > 0)
    folder = ResultFolder(store.location.parent)
    if (anatomy := StoredAnatomy.of(folder)) is None:
        remedy = suggestion(name, named) if named else "Add it to the job, and run again."
        lack = "It has no atlas" if folder.summary()["status"] == "done" else "Its run did not end"
        raise InputError(f'the result has no region "{name}". {remedy} {lack}, so it knows no structures.')
    try:
        region = region_named(anatomy.tree, anatomy.codes, name, named)
    except LookupError as error:
        raise InputError(str(error)) from None
    if (bounds := anatomy.bounds_um(region)) is None:
        raise InputError(f'the scan has no voxel of "{name}". Give a structure that it holds.')
    return selection.within(bounds[0], bounds[1], Sampler.of_region(region, store.grid).touched)
