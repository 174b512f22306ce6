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


class Direction(Section):
    """A streamline's direction is that of the line between its ends."""

    axis: Literal["x", "y", "z"] | tuple[float, float, float]
    """An axis of the scan, or a vector x, y, z. Given alone, it must be the strongest component."""
    within: float | None = Field(default=None, gt=0, le=90)
    """Keep streamlines that lie within so many degrees of the axis."""
    beyond: float | None = Field(default=None, ge=0, lt=90)
    """Keep streamlines that lie more than so many degrees from the axis."""

    @model_validator(mode="before")
    @classmethod
    def _axis_alone(cls, data: Any) -> Any:
        data = data if isinstance(data, dict | cls) else {"axis": data}
        axis = data.get("axis", "x") if isinstance(data, dict) else "x"
        is_vector = isinstance(axis, list | tuple) and len(axis) == 3
        if not (
            axis in ("x", "y", "z")
            or (is_vector and all(isinstance(n, int | float) for n in axis) and any(axis))
        ):
            raise ValueError(f"{axis!r} is not an axis. Write x, y or z, or a vector such as [1, 0, 0.5].")
        return data

    @model_validator(mode="after")
    def _leaves_something(self) -> Self:
        if self.within is None and self.beyond is None and not isinstance(self.axis, str):
            raise ValueError("a vector needs an angle. Give within or beyond, in degrees.")
        if self.within is not None and self.beyond is not None and self.beyond >= self.within:
            raise key_error("beyond", "is not less than within, so nothing could be kept. Lower it.")
        return self

    @property
    def vector(self) -> tuple[float, float, float]:
        axis = self.axis
        return (float(axis == "x"), float(axis == "y"), float(axis == "z")) if isinstance(axis, str) else axis


class Tracking(Section):
    algorithm: Literal["fact", "runge_kutta", "memory", "fod_deterministic", "fod_probabilistic"] = "fact"
    """`fact` follows the direction of the nearest voxel, and `runge_kutta` interpolated directions. `memory`
    does so too, but holds its course where another bundle crosses. `fod_deterministic` follows the nearest
    peak of the interpolated FOD, and `fod_probabilistic` draws each step from it."""
    seeds: Seeds = Seeds(spacing=Length(6, "vox"))
    """Where streamlines start."""
    target: int | None = Field(default=None, ge=1, le=10**9)
    """Keep exactly this many streamlines, from random seeds. `seeds.count` is then the most seeds that are
    tried. Default for that: 1,000 for each streamline."""
    step: Size = Length(0.5, "vox")
    """The distance between points."""
    max_angle: float = Field(default=35, gt=0, le=90)
    """A streamline ends where it would turn by more degrees than this in one step."""
    max_gap: Distance | None = None
    """How far a streamline may go on through masked voxels. The piece is kept only if its fibre resumes."""
    memory: Size | None = None
    """For the algorithm `memory`: the length of path that makes its course. Default: 24 vox."""
    min_length: Distance = Length(0, "um")
    """Shorter streamlines are dropped."""
    max_length: Size | None = None
    """Longer streamlines are cut to this. Default: ten times the scan's diagonal."""
    cutoff: float = Field(default=0.1, ge=0)
    """The least FOD amplitude that is followed. At lmax 8, parallel fibres peak at 3.6 × their density."""
    include: list[RegionSpec] = []  # noqa: RUF012
    """Keep only streamlines that meet every one of these regions."""
    exclude: list[RegionSpec] = []  # noqa: RUF012
    """Drop streamlines that meet any of these regions."""
    stop: list[RegionSpec] = []  # noqa: RUF012
    """A streamline ends where it enters any of these regions."""
    direction: Direction | None = None
    """Keep only streamlines that run this way, from end to end. `direction: x` is short for `{axis: x}`."""
    compression: Size | None = None
    """Drop points, so long as none that is dropped lies farther than this from the line that is left."""
    random_seed: int = Field(default=0, ge=0, lt=2**63)
    """Decides every random choice."""
    only: bool = False
    """Store no per-voxel directions or maps: they are computed where streamlines go. With few seeds, most of
    a large scan is then never read."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.memory and self.algorithm != "memory":
            raise key_error("memory", f"{self.algorithm} has none. Remove it, or write algorithm: memory.")
        if self.target and self.seeds != Tracking.model_fields["seeds"].default:
            if self.seeds.spacing or self.seeds.points:
                raise key_error("target", "needs random seeds. Give seeds a mask or a count, and no more.")
            if self.seeds.count and self.seeds.count < self.target:
                message = f"is over seeds.count, which limits the seeds to {self.seeds.count:,}. Raise that."
                raise key_error("target", message)
        return self

    @field_validator("include", "exclude", "stop", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return [] if data is None else data if isinstance(data, list) else [data]

    @property
    def regions(self) -> dict[str, RegionSpec]:
        """Those that act on streamlines, by their dotted key."""
        kinds = {"include": self.include, "exclude": self.exclude, "stop": self.stop}
        return {f"tracking.{kind}.{n}": spec for kind in kinds for n, spec in enumerate(kinds[kind])}
