"""What a result offers to a figure, and in which frame each thing lies."""

import re

from fbdist.errors import InputError
from fbdist.figures.pyramid import Pyramid
from fbdist.files.handles import handle
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform
from fbdist.job.load import load_job
from fbdist.job.section import suggestion
from fbdist.modalities.table import modality_named
from fbdist.pipeline import JobPlan, make_plan
from fbdist.report.contents import ResultContents
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Layer
from fbdist.storage.transform import StoredTransform

#: Which things lie in another image's frame, by the folder of its transform.
_FRAMES = {
    "dmri": r"dmri_.*|comparison_.*|.*_(in_mri|dmri)",
    "atlas": r".*_in_atlas",
    "reference": r".*_in_reference",
}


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

    @handle
    def scan(self) -> Pyramid:
        background = self.contents.background
        if background is None and self.loaded.job.input.path:
            background = ResultContents.of(self.folder, None, self.plan.volume).scan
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
