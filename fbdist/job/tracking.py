"""The `tracking` section."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from fbdist.job.regions import RegionSpec
from fbdist.job.section import Path, Section, key_error
from fbdist.job.units import Distance, Length, Size


class Seeds(Section):
    spacing: Size | None = None
    """Seed on a lattice of this spacing, wherever there is fibre."""
    count: int | None = Field(default=None, ge=1, le=10**11)
    """Spread this many seeds at random over the voxels that have fibre."""
    points: Path | None = None
    """A CSV file of seeds: x, y, z in micrometres."""
    mask: RegionSpec | None = None
    """Seed only in this region. Given alone, it seeds every voxel of the region."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = [key for key in ("spacing", "count", "points") if getattr(self, key) is not None]
        if len(given) > 1:
            raise key_error(given[1], f"cannot go with {given[0]}. Keep one, and set the other to null.")
        if not given and self.mask is None:
            raise ValueError("says nothing of where to seed. Give spacing, count, points or mask.")
        return self


class Tracking(Section):
    algorithm: Literal["fact", "runge_kutta", "fod_deterministic", "fod_probabilistic"] = "fact"
    """`fact` follows the direction of the nearest voxel, and `runge_kutta` interpolated directions.
    `fod_deterministic` follows the nearest peak of the interpolated FOD, and `fod_probabilistic` draws
    each step from it."""
    seeds: Seeds = Seeds(spacing=Length(6, "vox"))
    """Where streamlines start."""
    step: Size = Length(0.5, "vox")
    """The distance between points."""
    max_angle: float = Field(default=35, gt=0, le=90)
    """A streamline ends where it would turn by more degrees than this in one step."""
    min_length: Distance = Length(0, "um")
    """Shorter streamlines are dropped."""
    max_length: Size | None = None
    """Longer streamlines, closed loops too, are cut to this. Default: ten times the scan's diagonal."""
    cutoff: float = Field(default=0.1, ge=0)
    """The least FOD amplitude that is followed. At lmax 8, parallel fibres peak at 3.6 × their density."""
    include: list[RegionSpec] = []  # noqa: RUF012
    """Keep only streamlines that meet every one of these regions."""
    exclude: list[RegionSpec] = []  # noqa: RUF012
    """Drop streamlines that meet any of these regions."""
    stop: list[RegionSpec] = []  # noqa: RUF012
    """A streamline ends where it enters any of these regions."""
    compression: Size | None = None
    """Drop points, so long as none that is dropped lies farther than this from the line that is left."""
    random_seed: int = Field(default=0, ge=0, lt=2**63)
    """Decides every random choice."""

    @field_validator("include", "exclude", "stop", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return [] if data is None else data if isinstance(data, list) else [data]

    @property
    def regions(self) -> dict[str, RegionSpec]:
        """Those that act on streamlines, by their dotted key."""
        kinds = {"include": self.include, "exclude": self.exclude, "stop": self.stop}
        return {f"tracking.{kind}.{n}": spec for kind in kinds for n, spec in enumerate(kinds[kind])}
