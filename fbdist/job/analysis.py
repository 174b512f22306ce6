"""The `analysis` section. Nothing in it runs unless it is asked for."""

from typing import Any, Literal

from pydantic import Field, field_validator

from fbdist.job.regions import RegionSpec
from fbdist.job.section import Section
from fbdist.job.units import Size


class Histogram(Section):
    pole: Literal["x", "y", "z"] = "z"
    """The axis at an elevation of 90°. Choose the one along which the fewest fibres run."""
    bin: int = Field(default=5, ge=1, le=30)
    """The side of a bin, in degrees. It must divide 180."""

    @field_validator("bin")
    @classmethod
    def _divides(cls, side: int) -> int:
        if 180 % side:
            raise ValueError(f"{side} does not divide 180. Write 2, 3, 5 or 10, say.")
        return side


class Measures(Section):
    maps: list[str] = []  # noqa: RUF012
    """Maps of the result, such as fa, to average along each streamline."""

    @field_validator("maps", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return [data] if isinstance(data, str) else data


class Clusters(Section):
    distance: Size
    """QuickBundles' threshold: the greatest mean distance from a centroid at which a streamline joins it."""
    min_size: int = Field(default=1, ge=1)
    """Clusters of fewer streamlines are dropped, and their streamlines get the cluster −1."""
    points: int = Field(default=12, ge=3, le=100)
    """The points by which streamlines are compared, and that a centroid has."""


class Analysis(Section):
    peaks: bool = False
    """For each FOD cell: up to three peaks, ODI, DA, and whether it holds several pathways."""
    histogram: Histogram | None = None
    """The spherical histogram, Bingham fit and FA distribution of the whole scan and of each region. A job
    with `regions` has them in any case. `true` takes the defaults."""
    measures: Measures | None = None
    """Length, tortuosity and maximum deviation of each streamline and centroid. `true` takes the defaults."""
    clusters: Clusters | None = None
    """QuickBundles clusters and their centroids."""
    track_density: Size | None = None
    """Count the streamlines through voxels of this side, rounded to whole voxels of the scan."""
    connectivity: RegionSpec | None = None
    """A volume of labels, at any resolution. Streamlines are counted between each pair of labels, by their
    two ends. With `label`, only those labels count."""
    compare: bool = False
    """Test each pair of `regions` for differences in FA and in the measures of their streamlines."""

    @field_validator("histogram", "measures", mode="before")
    @classmethod
    def _on_or_off(cls, data: Any) -> Any:
        return {} if data is True else None if data is False else data

    @field_validator("connectivity")
    @classmethod
    def _a_file(cls, spec: RegionSpec | None) -> RegionSpec | None:
        shaping = (
            "name",
            "box",
            "sphere",
            "min_intensity",
            "max_intensity",
            "union",
            "minus",
            "open",
            "close",
        )
        if spec and (given := [key for key in shaping if getattr(spec, key) is not None]):
            raise ValueError(
                f"takes a file of labels, and no {given[0]}. Give its path, and label if you like."
            )
        return spec
