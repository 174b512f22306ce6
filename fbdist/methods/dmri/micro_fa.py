"""Microscopic FA from the spherical mean of the signal (Kaden et al. 2016).

The mean over a shell does not depend on how fibres are arranged, only on the axially symmetric tensor of
one fibre. That has two unknowns, so the least-squares fit is the nearest entry of a table.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.methods import harmonics
from fbdist.methods.dmri.gradients import Gradients, Shell
from fbdist.methods.dmri.models import Values, attenuation

_FA = np.linspace(0, 1, 101)
#: In mm²/s: from well below fixed tissue in the cold to above free water at body heat.
_MD = np.geomspace(1e-5, 3.5e-3, 2000)


def micro_fa(signal: Values, gradients: Gradients, shells: list[Shell]) -> NDArray[np.float64]:
    """Of signals (voxel, volume) on at least two shells."""
    relative, means = attenuation(signal, gradients), []
    for shell in shells:
        # The constant term of a fit, as a plain mean is biased where directions are uneven.
        basis = harmonics.basis(
            gradients.directions[shell.volumes], gradients.highest_order(shell.volumes, 4)
        )
        means.append(relative[:, shell.volumes] @ np.linalg.pinv(basis)[0] * basis[0, 0])
    nearest = _table(tuple(shell.b for shell in shells)).query(np.stack(means, -1))[1]
    return _FA[nearest // len(_MD)]


@functools.lru_cache(maxsize=1)
def _table(b_values: tuple[float, ...]) -> Any:
    from scipy.spatial import KDTree
    from scipy.special import erf

    # The diffusivities are MD · (1 + 2 · spread) along the fibre, and MD · (1 − spread) across it.
    spread = (_FA / np.sqrt(3 - 2 * _FA**2))[:, None, None]
    weighting = _MD[:, None] * np.array(b_values)
    root = np.sqrt(3 * spread * weighting + 1e-12)
    means = np.exp(-weighting * (1 - spread)) * np.sqrt(np.pi) * erf(root) / (2 * root)
    return KDTree(means.reshape(-1, len(b_values)), balanced_tree=False)
