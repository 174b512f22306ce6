"""The `mask` section."""

from typing import Self

from pydantic import Field, model_validator

from fbdist.job.section import Path, Section, key_error


class Mask(Section):
    path: Path | None = None
    """A volume of the scan's shape. Voxels where it is zero are left out."""
    min_intensity: float | None = None
    """Keep voxels at least this bright, in the scan's own values."""
    max_intensity: float | None = None
    """Keep voxels at most this bright."""
    min_fa: float | None = Field(default=None, ge=0, le=1)
    """Keep voxels with at least this FA."""
    min_confidence: float | None = Field(default=None, ge=0, le=1)
    """Keep voxels with at least this confidence."""
    min_birefringence: float | None = Field(default=None, ge=0)
    """PS-OCT: keep pixels with at least this birefringence."""
    max_uncertainty: float | None = Field(default=None, ge=0)
    """PS-OCT: keep pixels whose axis is uncertain by at most this many degrees."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        low, high = self.min_intensity, self.max_intensity
        if low is not None and high is not None and low > high:
            raise key_error("max_intensity", f"{high:g} is below min_intensity, {low:g}. Swap them.")
        return self
