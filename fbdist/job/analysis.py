"""The `analysis` section. Nothing in it runs unless it is asked for."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from fbdist.job.regions import Conditions
from fbdist.job.section import Section, key_error
from fbdist.job.source import FileKeys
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


class Weights(Section):
    smoothness: float = Field(default=0.1, ge=0, le=100)
    """How strongly a weight is drawn toward those of the streamlines beside it."""
    iterations: int = Field(default=60, ge=1, le=1000)
    """How often the weights are improved. Each time reads about 8 bytes for every cell that is crossed."""


class Profile(Section):
    through: list[str] = []  # noqa: RUF012
    """Names of `regions`, or of structures as in `MOp left`, that its streamlines must all meet. With two or
    more, the profile runs from the first to the last. Default: all streamlines."""
    maps: list[str] = Field(default=["fa"], min_length=1)
    """The maps to sample."""
    points: int = Field(default=100, ge=2, le=1000)
    """Each streamline is resampled to this many, at equal distances."""
    clip: bool = False
    """Keep only the part between the first and the last region."""

    @field_validator("through", "maps", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return [data] if isinstance(data, str) else data

    @model_validator(mode="after")
    def _has_two_ends(self) -> Self:
        if self.clip and len(self.through) < 2:
            raise key_error("clip", "needs two regions to cut between. Name them under through.")
        return self


class Laminae(Section):
    populations: int = Field(default=2, ge=2, le=4)
    """How many directions of fibre take turns."""


class Connectome(Conditions):
    depth: int | None = Field(default=None, ge=0)
    """Take the atlas's structures at this depth of its tree, where the root is 0. With `structure`, only
    those within them."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        named = [key for key in ("structure", "depth", "hemisphere") if getattr(self, key) is not None]
        for key in Conditions.model_fields.keys() - {"path", "label", *named, *FileKeys.model_fields}:
            if getattr(self, key) is not None:
                raise ValueError(
                    f"takes a file of labels, and no {key}. Give its path, and label if you like."
                )
        if self.path and named:
            raise key_error(named[0], "is for the atlas's labels, and cannot go with path. Keep one.")
        if self.path is None and self.structure is None and self.depth is None:
            raise ValueError(
                "does not say between what. Give a path of labels, or an atlas's depth or structure."
            )
        return self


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
    connectivity: Connectome | None = None
    """A volume of labels at any resolution, or the atlas's structures by `depth` or `structure`. Streamlines
    are counted between each pair, by their two ends. With `label`, only those labels count."""
    weights: Weights | None = None
    """Weigh each streamline so that track density matches fibre density. Connectomes and profiles then use
    the weights. `true` takes the defaults."""
    profiles: dict[str, Profile] = {}  # noqa: RUF012
    """Named bundles, along each of which the mean and spread of maps are given."""
    laminae: Laminae | None = None
    """The normal, inclination and thickness of sheets of like direction, in the whole scan and in each
    region. `true` takes the defaults."""
    compare: bool = False
    """Test each pair of `regions` for differences in FA and in the measures of their streamlines."""

    @field_validator("histogram", "measures", "weights", "laminae", mode="before")
    @classmethod
    def _on_or_off(cls, data: Any) -> Any:
        return {} if data is True else None if data is False else data
