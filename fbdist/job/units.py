"""Quantities that carry their unit."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, PlainSerializer, PlainValidator, WithJsonSchema

from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per
from fbdist.words import format_bytes

_BYTES_PER = {"b": 1} | {
    prefix + suffix: base ** (power + 1)
    for power, prefix in enumerate("kmgt")
    for suffix, base in (("b", 1000), ("ib", 1024), ("", 1024))
}
_MOST_LENGTH = 1e9
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s,.]*)\s*")


@dataclass(frozen=True)
class Length:
    value: float
    unit: str

    def um(self, grid: Grid | None = None) -> float:
        """In micrometres. `vox` is the smallest voxel side of `grid`."""
        per_unit = grid.vox_um if self.unit == "vox" and grid else micrometres_per(self.unit)
        assert per_unit is not None, "a length in vox needs a grid"
        return float(f"{self.value * per_unit:.15g}")

    def __str__(self) -> str:
        return f"{self.value:.15g} {self.unit}"


def _split(text: Any, example: str) -> tuple[float, str]:
    match = None if isinstance(text, bool) else _QUANTITY.fullmatch(str(text))
    if not match or not math.isfinite(float(match[1])):
        comma = " Use a decimal point, not a comma." if re.search(r"\d,\d", str(text)) else ""
        raise ValueError(f'{text!r} is not a number with a unit.{comma} Write it like "{example}".')
    return float(match[1]), match[2]


def parse_length(text: Any, allow_vox: bool = True) -> Length:
    value, unit = _split(text, "1.2 um")
    if not unit:
        other = "vox" if allow_vox else "mm"
        raise ValueError(f'{value:g} has no unit. Write "{value:g} {other}" or "{value:g} um".')
    if unit.lower() in ("vox", "voxel", "voxels", "px", "pixel", "pixels"):
        if not allow_vox:
            raise ValueError(f'cannot be in voxels. Give a physical length, like "{value:g} um".')
        return Length(value, "vox")
    if micrometres_per(unit) is None:
        raise ValueError(f'"{unit}" is not a unit of length. Use nm, um, mm{" or vox" if allow_vox else ""}.')
    return Length(value, unit)


def parse_bytes(text: Any) -> int:
    value, unit = _split(text, "2 GiB")
    if unit.lower() not in _BYTES_PER or value <= 0:
        raise ValueError(f'{text!r} is not an amount of memory. Write it like "2 GiB" or "512 MiB".')
    return int(value * _BYTES_PER[unit.lower()])


def _positive(length: Length) -> Length:
    if length.value <= 0:
        raise ValueError(f"{length} must be more than zero.")
    return length


def _not_negative(length: Length) -> Length:
    if length.value < 0:
        raise ValueError(f"{length} must be zero or more.")
    return length


def _plausible(length: Length) -> Length:
    if (length.value if length.unit == "vox" else length.um()) > _MOST_LENGTH:
        raise ValueError(
            f"{length} is over the limit of {_MOST_LENGTH:.0e} um or vox. Check it and its unit."
        )
    return length


_AS_TEXT = PlainSerializer(str), WithJsonSchema({"type": "string", "format": "length"})

#: A length of either sign.
Offset = Annotated[Length, PlainValidator(lambda text: parse_length(text)), *_AS_TEXT]
Distance = Annotated[Offset, AfterValidator(_not_negative), AfterValidator(_plausible)]
Size = Annotated[Offset, AfterValidator(_positive), AfterValidator(_plausible)]
#: A positive length that may not be in `vox`.
PhysicalSize = Annotated[
    Length, PlainValidator(lambda text: parse_length(text, False)), AfterValidator(_positive), *_AS_TEXT
]
Bytes = Annotated[
    int,
    PlainValidator(parse_bytes),
    PlainSerializer(lambda count: format_bytes(count, 15)),
    WithJsonSchema({"type": "string", "format": "memory"}),
]
