"""Counter-based randomness: a number is a function of what it is for, and of nothing drawn before it."""

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@step
def _mix(bits: np.uint64) -> np.uint64:
    """SplitMix64's finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@step
def uniform(seed: int, item: int, draw: int) -> float:
    """A number in [0, 1): the `draw`-th of `item` under the random seed."""
    bits = _mix(np.uint64(seed) + _GOLDEN)
    bits = _mix(bits + np.uint64(item) * _GOLDEN)
    bits = _mix(bits + np.uint64(draw) * _GOLDEN)
    return float(bits >> np.uint64(11)) * 2.0**-53


@kernel
def uniforms(seed: int, items: NDArray[np.int64], draw: int) -> NDArray[np.float64]:
    out = np.empty(len(items))
    for n in range(len(items)):
        out[n] = uniform(seed, items[n], draw)
    return out
