"""The `input` section."""

from typing import Any, Self

from pydantic import model_validator

from fbdist.geometry.box import Triple
from fbdist.job.psoct import View
from fbdist.job.section import Path, Section, key_error
from fbdist.job.units import PhysicalSize, parse_length


class VoxelSize(Section):
    z: PhysicalSize
    """The distance between slices."""
    y: PhysicalSize
    """The distance between rows."""
    x: PhysicalSize
    """The distance between columns."""

    @model_validator(mode="before")
    @classmethod
    def _one_for_all(cls, data: Any) -> Any:
        if isinstance(data, list):
            raise ValueError("a list does not say which axis is which. Write {z: 3 um, y: 1 um, x: 1 um}.")
        if isinstance(data, dict):
            return data
        if parse_length(data, allow_vox=False).value <= 0:
            raise ValueError(f"{data} must be more than zero.")
        return dict.fromkeys("zyx", data)

    @property
    def um(self) -> Triple:
        return self.z.um(), self.y.um(), self.x.um()


class Input(Section):
    path: Path | None = None
    """The scan: OME-Zarr or Zarr, a multi-page TIFF, a folder of TIFF slices, or NIfTI."""
    voxel_size: VoxelSize | None = None
    """One length, or one per axis. Needed unless the file states it, and overrides the file."""
    views: list[View] | None = None
    """The maps of a PS-OCT scan, in place of `path`."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.path is None and self.views is None:
            raise key_error("path", "is missing. Add the path of the scan.")
        if self.path is not None and self.views is not None:
            raise key_error("views", "cannot go with path. Keep one.")
        return self
