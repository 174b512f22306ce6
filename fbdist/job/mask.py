"""The `mask` section: a region, and limits on what the orientation method measures."""

from pydantic import Field

from fbdist.job.regions import Conditions, RegionSpec  # noqa: F401  (its fields name RegionSpec)


class Mask(Conditions):
    min_fa: float | None = Field(default=None, ge=0, le=1)
    """Keep voxels with at least this FA."""
    min_confidence: float | None = Field(default=None, ge=0, le=1)
    """Keep voxels with at least this confidence."""
    min_linearity: float | None = Field(default=None, ge=0, le=1)
    """Keep voxels with at least this linearity, which is one for a fibre and zero for a sheet."""
    max_planarity: float | None = Field(default=None, ge=0, le=1)
    """Keep voxels with at most this planarity, which is one for a sheet or an edge."""
    min_birefringence: float | None = Field(default=None, ge=0)
    """PS-OCT: keep pixels with at least this birefringence."""
    min_weight: float | None = Field(default=None, ge=0)
    """Ready fields: keep pixels whose fibres have at least this weight together."""
    max_uncertainty: float | None = Field(default=None, ge=0)
    """PS-OCT: keep pixels whose axis is uncertain by at most this many degrees."""
