"""The gain of one view against another. Two views measure four numbers and the fit takes three."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.methods.field import FRACTION_UNIT
from fbdist.methods.psoct.fit import Expectation, fit_axes
from fbdist.methods.simd import Floats

_LEAST_PIXELS, _MOST_PIXELS = 200, 3000
#: The residual must be under the first at the best gain, and rise by the second a tenth away from it.
_MOST_RESIDUAL, _LEAST_RISE = 0.1, 1.1


def view_gain(samples: Floats, frames: NDArray[Any]) -> float | None:
    """What the second view must be multiplied by to leave the least residual, or None if the fibres do not
    tell. `samples` are (view, 2, pixel): apparent birefringence and angle."""
    samples = samples[:, :, np.isfinite(samples).all((0, 1)) & (samples[:, 0] > 0).all(0)]
    if samples.shape[2] < _LEAST_PIXELS:
        return None
    brightness = np.sqrt(samples[0, 0]) * np.sqrt(samples[1, 0])
    samples = samples[:, :, brightness > 0.4 * np.percentile(brightness, 95)]
    samples = samples[:, :, None, None, :: samples.shape[2] // _MOST_PIXELS + 1]

    def residual(log_gain: float) -> float:
        views = [samples[0], [samples[1, 0] * np.float32(np.exp(log_gain)), samples[1, 1]]]
        return float(fit_axes(views, frames, Expectation()).maps["residual"].mean()) / FRACTION_UNIT

    best = 0.0
    for step, reach in ((0.07, 10), (0.014, 4), (0.002, 5)):
        best = min(best + step * np.arange(-reach, reach + 1), key=residual)
    least = residual(best)
    is_clear = (
        least < _MOST_RESIDUAL
        and min(residual(best - 0.1), residual(best + 0.1)) > _LEAST_RISE * least + 1e-3
    )
    return float(np.exp(best)) if is_clear else None
