"""Checking a sample of the stored values against what the job says of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.samples import spread_boxes
from fbdist.methods.psoct.conventions import Convention, Doubt
from fbdist.modalities.maps.conventions import CheckConventions, StatedUnit

_BOXES, _SIDE = 16, 128
#: Measured angles that have this many distinct values do not pile up on one of them.
_MANY_VALUES, _PILE = 100, 0.1


@dataclass(frozen=True)
class _Check(StatedUnit):
    no_data: float | None

    def sample(self) -> NDArray[Any]:
        """(file, pixel), where all are finite."""
        boxes = spread_boxes(self.files[0].shape, _BOXES, _SIDE)
        values = np.array(
            [np.concatenate([series.read(box).ravel() for box in boxes]) for series in self.files]
        )
        return values[:, np.isfinite(values).all(0)]


@dataclass(frozen=True)
class AngleCheck(_Check):
    def doubt(self) -> Doubt | None:
        assert isinstance(self.stated, Convention)
        values = self.sample()[0]
        values = values[values != self.no_data]
        if values.size and self.no_data is None and (filler := filler_of(values)) is not None:
            share = np.mean(values == filler)
            if doubt := self.stated.doubt(values[values != filler]):
                return doubt
            message = (
                f"are exactly {filler:g} in {share:.0%} of the pixels, and all of these count as fibres. "
                f"If that value stands for no data, add `no_data: {filler:g}`."
            )
            return Doubt(message, abs(filler) > 361)
        return self.stated.doubt(values)


def filler_of(values: NDArray[Any]) -> float | None:
    """A value that looks like a mark for no data."""
    distinct, counts = np.unique(values, return_counts=True)
    if values.dtype.kind == "c":
        return 0 if 0 in distinct else None
    if len(distinct) > 1 and distinct[0] == -1 and distinct[1] >= 0:
        return -1
    piles_up = len(distinct) > _MANY_VALUES and counts.max() > _PILE * len(values)
    return float(distinct[counts.argmax()]) if piles_up and distinct[counts.argmax()] % 1 == 0 else None


@dataclass(frozen=True)
class InclinationCheck(_Check):
    """Its files are the inclination and the angle."""

    def doubt(self) -> Doubt | None:
        rise, angle = self.sample()
        rise = rise[(angle != self.no_data) & (rise != self.no_data)].real
        if not rise.any():
            return None
        found, most = f"run from {rise.min():.4g} to {rise.max():.4g}", np.abs(rise).max()
        if most > (90.5 if self.stated == "degrees" else math.radians(90.5)):
            remedy = "Check inclination_unit, and that they are angles out of the section's plane."
            return Doubt(f"{found}, more than a right angle in {self.stated}. {remedy}", True)
        if self.stated == "degrees" and most < math.radians(90.5):
            return Doubt(f"{found}, which looks like radians. If so, set inclination_unit to radians.", False)
        if rise.min() >= 0 and len(np.unique(rise)) > _MANY_VALUES and rise.min() < most / 10:
            return Doubt(
                f"{found}, and are never negative. If they have no sign, as polarised light without a "
                "tilting stage gives them, half of the fibres rise where they should fall: leave it out.",
                False,
            )
        return None


@dataclass(frozen=True)
class VectorCheck(_Check):
    in_plane: bool

    def doubt(self) -> Doubt | None:
        values = self.sample()
        values = values[:, values.any(0) & ~np.all(values == self.no_data, 0)]
        if not values.size:
            return None
        if (share := np.mean((values == values.min()).all(0))) > 0.01 and len(np.unique(values)) > 1:
            found = f"have {values.min():g} in all components of {share:.0%} of the pixels"
            return Doubt(f"{found}. If that stands for no data, add `no_data: {values.min():g}`.", False)
        if values.min() >= 0 and len(np.unique(values)) > _MANY_VALUES:
            return Doubt(
                "are never negative. If they are the colours of a direction map, they have lost its signs.",
                False,
            )
        if not self.in_plane and not values[2].any() and len(np.unique(values)) > _MANY_VALUES:
            return Doubt(
                "have no third component. If the method sees none, set orientation.in_plane to true.", False
            )
        return None


class CheckFields(CheckConventions):
    name = "field_conventions"
