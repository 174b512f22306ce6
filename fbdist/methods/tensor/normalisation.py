"""One offset and gain for a whole volume, so that float32 neither underflows nor loses contrast."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

#: An offset of up to this many median deviations costs float32 too little to be worth taking off.
_HARMLESS_OFFSET = 16


class Normalisation(NamedTuple):
    """Kernels see `(voxel − offset) × gain`. The gain is a power of two, so it rounds nothing."""

    offset: float = 0.0
    gain: float = 1.0

    def rounded(self) -> "Normalisation":
        """So coarsely that other samples of the same scan nearly always give the same."""
        gain = math.ldexp(1.0, 4 * math.floor(math.log2(self.gain) / 4))
        return Normalisation(4 * round(self.offset * gain / 4) / gain, gain)


def normalisation_of(samples: Iterable[NDArray[Any]]) -> Normalisation:
    """Scale a typical deviation to about one, and centre on the median if that is far from zero.

    The results of a scan that is not centred do not depend on where the samples were taken.
    """
    values = np.concatenate([sample.astype(np.float64).ravel() for sample in samples])
    values = values[np.isfinite(values)]
    if not values.size:
        return Normalisation()
    offset = float(np.quantile(values, 0.5, method="lower"))
    deviations = np.abs(values[values != offset] - offset)
    typical = float(np.quantile(deviations, 0.9, method="lower")) if deviations.size else abs(offset)
    if deviations.size and abs(offset) <= _HARMLESS_OFFSET * np.quantile(deviations, 0.5, method="lower"):
        offset = 0.0
    return Normalisation(offset, math.ldexp(1.0, -max(-1000, math.frexp(typical)[1])))
