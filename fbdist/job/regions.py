"""Regions. One notion serves masks, seeds, streamline filters and statistics."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, WithJsonSchema, field_validator, model_validator

from fbdist.job.places import BoxSpec, Point
from fbdist.job.section import Path, Section, key_error
from fbdist.job.source import FileKeys
from fbdist.job.units import Size

#: The region that every result has.
WHOLE = "whole scan"


def _parse_threshold(data: Any) -> float | str:
    text = str(data).strip().lower()
    if text in ("otsu", "tissue"):
        return text
    number = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(%?)", text)
    if not number or not math.isfinite(value := float(number[1])) or (number[2] and not 0 <= value <= 100):
        raise ValueError(
            f'{data!r} is not a threshold. Write a number, a percentile like "95%", otsu or tissue.'
        )
    return f"{value:.15g}%" if number[2] else value


#: A number, a percentile such as "95%", "otsu" or "tissue".
Threshold = Annotated[
    float | str, PlainValidator(_parse_threshold), WithJsonSchema({"type": "string", "format": "threshold"})
]


class Sphere(Section):
    centre: Point
    """Its centre."""
    radius: Size
    """Its radius."""


class Local(Section):
    keep: Literal["bright", "dark"]
    """Keep what is brighter, or what is darker, than the mean around it."""
    radius: Size
    """How far that mean reaches. It should span the widest bundle."""
    margin: float = Field(default=0, gt=-1, lt=100)
    """By how much a voxel must pass the mean, as a fraction of it."""


class Conditions(FileKeys):
    """A point must meet every condition given. Then `minus`, `local`, `close`, `open`, `shrink` and `grow`
    apply, in that order."""

    path: Path | None = None
    """A volume at any resolution, whose nonzero voxels are the region. A bare path means the same."""
    label: list[int] | None = None
    """Take only this value of `path`, or these values."""
    structure: list[int | str] | None = None
    """A structure of the job's `atlas`, or several, by acronym, name or id, with all its descendants."""
    hemisphere: Literal["left", "right"] | None = None
    """Keep this side of the brain, as the job's `atlas` gives it."""
    name: str | None = None
    """One of the job's `regions`, or else a structure, as in `CP left`."""
    box: BoxSpec | None = None
    """A box."""
    sphere: Sphere | None = None
    """A sphere."""
    min_intensity: Threshold | None = None
    """Keep voxels at least this bright: a value of the scan, a percentile of it such as `95%`, `otsu`, or
    `tissue` for what stands above a dark background."""
    max_intensity: Threshold | None = None
    """Keep voxels at most this bright. Here `tissue` is what lies below a bright background."""
    smooth: Size | None = None
    """Compare the intensity after averaging it over about this width, which hides noise and single axons."""
    local: Local | None = None
    """A threshold that follows the brightness: the mean of those voxels nearby that meet the other keys."""
    union: "list[RegionSpec] | None" = None
    """Keep what lies in any of these regions."""
    minus: "RegionSpec | None" = None
    """Leave out this region."""
    close: Size | None = None
    """Fill the gaps that a ball of this radius does not fit in."""
    open: Size | None = None
    """Remove the parts that a ball of this radius does not fit in."""
    shrink: Size | None = None
    """Move the region's surface inward by this much."""
    grow: Size | None = None
    """Move it outward by this much."""

    @property
    def is_reshaped(self) -> bool:
        """Whether a voxel's place in the region depends on its neighbours."""
        return any((self.smooth, self.local, self.close, self.open, self.shrink, self.grow))

    bare = "path"

    @field_validator("structure", mode="before")
    @classmethod
    def _names(cls, data: Any) -> Any:
        for name in (names := data if isinstance(data, list) else [data]) if data is not None else ():
            if type(name) not in (int, str):
                raise ValueError(f"{name!r} is no acronym, name or id. Put it in quotes.")
        return None if data is None else names

    @field_validator("label", mode="before")
    @classmethod
    def _one_or_many(cls, data: Any) -> Any:
        return data if isinstance(data, list | None) else [data]

    @field_validator("minus", mode="before")
    @classmethod
    def _any_of_many(cls, data: Any) -> Any:
        return {"union": data} if isinstance(data, list) else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        low, high = self.min_intensity, self.max_intensity
        if isinstance(low, float) and isinstance(high, float) and low > high:
            raise key_error("max_intensity", f"{high:g} is below min_intensity, {low:g}. Swap them.")
        if low == high == "tissue":
            raise key_error(
                "max_intensity", "cannot be tissue as well. Keep the one on the background's side."
            )
        if self.smooth and low is None and high is None and self.local is None:
            raise key_error(
                "smooth", "has no threshold to act on. Add min_intensity, max_intensity or local."
            )
        for key in ("label", *FileKeys.model_fields) if self.path is None else ():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise key_error(key, "describes a file. Add its path.")
        for key in ("label", "structure", "union"):
            if getattr(self, key) == []:
                raise key_error(key, "is empty. Fill it, or remove it.")
        return self


class RegionSpec(Conditions):
    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        keys = (
            "path",
            "structure",
            "hemisphere",
            "name",
            "box",
            "sphere",
            "min_intensity",
            "max_intensity",
            "local",
            "union",
            "minus",
        )
        if all(getattr(self, key) is None for key in keys):
            raise ValueError(f"does not say where it is. Give one of: {', '.join(keys)}.")
        return self


Conditions.model_rebuild()
