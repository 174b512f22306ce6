"""What a result offers to a figure, and in which frame each thing lies."""

import re

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.reuse import Holdings
from fbdist.errors import InputError
from fbdist.figures.pyramid import Pyramid
from fbdist.figures.render import Doubles
from fbdist.files.handles import handle
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform
from fbdist.job.load import load_job
from fbdist.job.section import suggestion
from fbdist.modalities.table import modality_named
from fbdist.pipeline import JobPlan, make_plan
from fbdist.report.contents import ResultContents, scan_of
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Layer
from fbdist.storage.transform import StoredTransform

#: Which things lie in another image's frame, by the folder of its transform.
_FRAMES = {
    "dmri": r"dmri_.*|comparison_.*|.*_(in_mri|dmri)",
    "atlas": r".*_in_atlas",
    "reference": r".*_in_reference",
}


def nearest_values(image: Pyramid, points_um: Doubles) -> NDArray[np.float32]:
    """The nearest voxels (channel, ...), or zero beyond the image. It reads the box around the points."""
    index = np.floor(image.grid.index_xyz(points_um)[..., ::-1] + 0.5).astype(np.int64)
    inside = ((index >= 0) & (index < image.grid.shape)).all(-1)
    out = np.zeros((image.encoding.channels or 1, *inside.shape), np.float32)
    if inside.any():
        found = index[inside]
        box = Box(three(found.min(0).tolist()), three((found.max(0) + 1).tolist()))
        voxels = image.levels[0].read(box).reshape(len(out), *box.shape)
        out[:, inside] = image.decoded(voxels[(slice(None), *(found - box.start).T)])
    return out


def carried_values(image: Pyramid, transform: Transform, points_um: Doubles) -> NDArray[np.float32]:
    """Of an image in another frame, at points of the scan. Directions turn as they do in the middle."""
    values = nearest_values(image, transform.to_reference(points_um))
    if image.encoding.kind != "axis":
        return values
    middle = transform.to_reference(points_um.reshape(-1, 3).mean(0, keepdims=True))
    return np.tensordot(transform.jacobians(middle)[0], values[:3], 1).astype(np.float32)


class Sources:
    """The input is opened only for the scan, if the result has no copy, and for the outlines of regions."""

    def __init__(self, folder: ResultFolder) -> None:
        folder.summary()
        self.folder, self.loaded = folder, load_job((folder / "job.yaml").url, output=folder.location.url)
        modality = modality_named(self.loaded.job.orientation.method)
        own = f"volume{SUFFIX}"
        self.contents = ResultContents.of(
            folder, modality.stand_in, Layer.open(folder / own) if own in folder.finished() else None
        )
        finest = self.contents.images.get("mask")
        if (grid := finest.grid if finest else self.contents.grid) is None:
            raise InputError(f"{folder.location}: has no finished image yet. Run its job first.")
        self.grid: Grid = grid
        self.flat = modality.in_plane(self.loaded.job, grid)

    @handle
    def plan(self) -> JobPlan:
        return make_plan(self.loaded)

    def check_input(self) -> None:
        """Refuse to show the result over an input that it was not computed from."""
        held = Holdings.of(self.plan)
        for name in held.outdated.keys() & held.wanted.keys():
            old, new = held.outdated[name].recipe, held.wanted[name].recipe
            if old and new and old["version"] == new["version"] and old["inputs"] != new["inputs"]:
                raise InputError(
                    f"{self.folder.location}: its input has changed since it was computed. Run its job again."
                )

    @handle
    def scan(self) -> Pyramid:
        background = self.contents.background
        if background is None and self.loaded.job.input.path:
            self.check_input()
            volume = self.plan.volume
            is_unfinished = isinstance(volume, Layer) and self.folder.location.holds(volume.location)
            background = scan_of(volume) if volume and not is_unfinished else None
        if background is None:
            raise InputError(f"{self.folder.location}: has no scan to show. Show one of its maps.")
        return background

    def image(self, name: str) -> Pyramid:
        if name != "scan" and name not in self.contents.images:
            names = [
                "scan",
                "regions",
                "tensors",
                "sticks",
                *self.contents.streamlines,
                *self.contents.images,
            ]
            raise InputError(f'{self.folder.location}: has no "{name}" to show. {suggestion(name, names)}')
        return self.scan if name == "scan" else self.contents.images[name]

    def transform_of(self, name: str) -> Transform | None:
        """To the scan, if the thing lies in the frame of another image."""
        key = next((key for key, names in _FRAMES.items() if re.fullmatch(names, name)), None)
        return StoredTransform(self.folder / f"{key}/transform.npz").value if key else None
