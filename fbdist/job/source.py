"""The keys that say which volume of a file is meant. A scan and a region's file share them."""

import re
from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from fbdist.geometry.box import Triple
from fbdist.job.places import ByAxis
from fbdist.job.section import Path, Section
from fbdist.job.units import PhysicalSize, parse_length


class VoxelSize(Section):
    z: PhysicalSize | None = None
    """The distance between slices. A single image needs none."""
    y: PhysicalSize
    """The distance between rows."""
    x: PhysicalSize
    """The distance between columns."""

    @model_validator(mode="before")
    @classmethod
    def _one_for_all(cls, data: Any) -> Any:
        if isinstance(data, list) or (isinstance(data, str) and len(re.split("[,;×]| x ", data)) > 2):
            raise ValueError("a list does not say which axis is which. Write {z: 3 um, y: 1 um, x: 1 um}.")
        if isinstance(data, dict):
            return data
        if parse_length(data, allow_vox=False).value <= 0:
            raise ValueError(f"{data} must be more than zero.")
        return dict.fromkeys("zyx", data)

    @property
    def um(self) -> Triple:
        y, x = self.y.um(), self.x.um()
        return self.z.um() if self.z else min(y, x), y, x


class Counts(ByAxis):
    z: int = Field(default=1, ge=1)
    """Across slices."""
    y: int = Field(ge=1)
    """Across rows."""
    x: int = Field(ge=1)
    """Across columns."""


class Raw(Section):
    shape: Counts | None = None
    """The number of voxels along each axis; x changes fastest. Default: from the `.info` or `.vgi` file."""
    type: Literal["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"] | None = None
    """The type of a voxel. Default: float32 for a `.vol` with its `.info`."""
    byte_order: Literal["little", "big"] | None = None
    """Default: from the `.info` file, or else little."""
    header_bytes: int = Field(default=0, ge=0)
    """How many bytes come before the first voxel."""


class FileKeys(Section):
    voxel_size: VoxelSize | None = None
    """One length, or one per axis. It overrides what the file states."""
    dataset: str | None = Field(default=None, coerce_numbers_to_str=True)
    """Which array of several: an HDF5, Zarr or N5 path, a MATLAB variable, the number of a series, scene,
    view or stage position, or a pattern such as `rec_*.tif` for numbered slices."""
    channel: int | None = Field(default=None, ge=0)
    """Which channel, from 0. Without it, RGB is read as grey."""
    time: int | None = Field(default=None, ge=0)
    """Which time point, from 0."""
    level: int = Field(default=0, ge=0)
    """Which level of a pyramid; 0 is the finest. `voxel_size` is that of this level."""
    axes: str | None = None
    """The order of the file's axes as letters of `tczyx`, if it names none and they are not `zyx`."""
    raw: Raw | None = None
    """The layout of a file that has no header."""

    @field_validator("axes")
    @classmethod
    def _letters(cls, axes: str | None) -> str | None:
        letters = (axes or "").lower()
        if axes is not None and not (
            set("yx") <= set(letters) <= set("tczyx") and len(set(letters)) == len(axes)
        ):
            raise ValueError(
                f'"{axes}" is not an order of axes. Use y, x and any of t, c, z once, as in "czyx".'
            )
        return letters or None

    @property
    def selection(self) -> dict[str, Any]:
        """The options of `open_scan`."""
        options = {key: getattr(self, key) for key in ("dataset", "channel", "time", "level", "axes")}
        if raw := self.raw:
            shape = raw.shape and (raw.shape.z, raw.shape.y, raw.shape.x)
            options["raw"] = (shape, raw.type, raw.byte_order, raw.header_bytes)
        return options


class VolumeFile(FileKeys):
    path: Path
    """A volume in any format. A bare path means the same."""

    bare = "path"
