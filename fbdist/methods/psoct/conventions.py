"""How a lab stores its angles, and whether the stored values agree."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.methods.psoct.angles import halved
from fbdist.methods.simd import Floats


class Doubt(NamedTuple):
    message: str
    #: Whether no sound scan could give these values.
    certain: bool


@dataclass(frozen=True)
class Convention:
    unit: str = "degrees"
    doubled: bool = False
    mirrored: bool = False
    offset: float = 0

    def degrees(self, stored: NDArray[Any]) -> Floats:
        """From +x toward +y, in no particular half turn."""
        if self.unit == "complex":
            scale = np.maximum(abs(stored.real), abs(stored.imag)) + 1e-37
            with np.errstate(invalid="ignore"):
                angle, gain = halved(stored.real / scale, stored.imag / scale), 1.0
            angle[~np.isfinite(stored)] = np.nan
        else:
            angle = stored.astype(np.float32, copy=False)
            gain = (180 / math.pi if self.unit == "radians" else 1) / (2 if self.doubled else 1)
        gain = -gain if self.mirrored else gain
        return angle if (gain, self.offset) == (1, 0) else angle * np.float32(gain) + np.float32(self.offset)

    def doubt(self, stored: NDArray[Any]) -> Doubt | None:
        """`stored` are values from all over a scan."""
        if self.unit == "complex":
            return None
        values = stored[np.isfinite(stored) & (stored != 0)].astype(np.float64)
        if not values.size:
            return None
        low, high = values.min(), values.max()
        found, most = f"run from {low:.4g} to {high:.4g}", max(-low, high)
        if self.unit == "radians" and most > 2.01 * math.pi:
            return Doubt(
                f"{found}, too far for radians. If they are degrees, set angles.unit to degrees.", True
            )
        if self.unit == "degrees" and most > 361:
            return Doubt(f"{found}, too far for degrees. Save them as degrees or radians, unscaled.", True)
        if self.unit == "degrees" and most < 2.001 * math.pi:
            # Fibres that all lie along x give small angles too, but do not fill a range up to its very ends.
            certain = _fills(values, math.pi) or _fills(values, 2 * math.pi)
            return Doubt(
                f"{found}, which looks like radians, not degrees. If so, set angles.unit to radians.", certain
            )
        half_turn = 180 if self.unit == "degrees" else math.pi
        if self.doubled and _fills(values, half_turn):
            return Doubt(f"{found}, half of the range of a doubled angle. Check angles.doubled.", False)
        if not self.doubled and high - low > 1.1 * half_turn:
            return Doubt(
                f"{found}, more than an axis needs. If they are twice the angle, set angles.doubled.", False
            )
        return None


def _fills(values: NDArray[np.float64], span: float) -> bool:
    """Whether the values crowd against both ends of 0 to `span`, or of that range centred on zero."""
    for start in (0, -span / 2):
        share = (values - start) / span
        if share.min() > -1e-3 and share.max() < 1 + 1e-3:
            return min((share < 0.05).mean(), (share > 0.95).mean()) > 0.01 and values.size >= 400
    return False


def retardance_doubt(stored: NDArray[Any], unit: str) -> Doubt | None:
    most = float(np.abs(stored[np.isfinite(stored)]).max(initial=0))
    if unit == "radians" and most > 4 * math.pi:
        return Doubt(f"reach {most:.4g}, too far for radians. Check depth.retardance_unit.", True)
    if unit == "degrees" and 0 < most <= 1.001 * math.pi:
        return Doubt(f"reach only {most:.4g}, which looks like radians. Check depth.retardance_unit.", False)
    return None
