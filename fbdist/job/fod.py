"""The `fod` section."""

from pydantic import Field, field_validator

from fbdist.job.section import Section
from fbdist.job.units import Size


class Fod(Section):
    cell: Size
    """The side of a cell, rounded to whole voxels along each axis."""
    lmax: int = Field(default=8, ge=0, le=16)
    """The highest order of the spherical harmonics; even."""
    only: bool = False
    """Store no per-voxel directions or maps: FODs are summed as the directions are found."""

    @field_validator("lmax")
    @classmethod
    def _even(cls, lmax: int) -> int:
        if lmax % 2:
            raise ValueError(
                f"{lmax} is odd, and FODs have even orders only. Write {lmax - 1} or {lmax + 1}."
            )
        return lmax
