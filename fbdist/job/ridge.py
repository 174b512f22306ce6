"""The `orientation` section for lone labelled axons."""

from typing import Literal, Self

from pydantic import Field, model_validator

from fbdist.job.regions import Threshold
from fbdist.job.section import OrientationSection, Path, Section
from fbdist.job.units import Distance, Length, Size


class CellBodies(Section):
    channel: int | None = Field(default=None, ge=0)
    """The channel that shows them, from 0."""
    path: Path | None = None
    """Its file, if that is not the scan's."""
    min_intensity: Threshold = "otsu"
    """A cell body is at least this bright there."""
    grow: Distance = Length(2, "vox")
    """How much around each is left out with it."""

    @model_validator(mode="after")
    def _says_where(self) -> Self:
        if self.channel is None and self.path is None:
            raise ValueError("does not say where they show. Give a channel or a path.")
        return self


class Ridge(OrientationSection):
    method: Literal["ridge"]
    """Fibres are thin lines on a plain ground, and run where the intensity curves least (Frangi's filter)."""
    scales: list[Size] = Field(
        default=[Length(n, "vox") for n in (1, 1.5, 2.25)], min_length=1, max_length=32
    )
    """The Gaussians' standard deviations: about the radii of the fibres. Each voxel takes the best."""
    fibres: Literal["bright", "dark"] = "bright"
    """Whether they are brighter or darker than the ground."""
    contrast: float | None = Field(default=None, gt=0)
    """By how much the faintest wanted fibre differs from the ground. Default: what stands clear of noise."""
    threshold: float = Field(default=0.2, ge=0, lt=1)
    """A voxel is fibre if its vesselness, from 0 to 1, is above this."""
    cell_bodies: CellBodies | None = None
    """Leave out the cell bodies that another channel shows."""
