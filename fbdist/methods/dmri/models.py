"""The diffusion tensor and constrained spherical deconvolution. Signals are (voxel, volume)."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.methods import harmonics
from fbdist.methods.dmri.gradients import Gradients

Values = NDArray[np.floating[Any]]
_CONSTRAINTS = 181


class TensorMaps(NamedTuple):
    fa: Values
    #: In mm²/s.
    md: Values
    #: (voxel, 3), in the frame of the gradients.
    axis: Values


def tensor_maps(tensors: Values) -> TensorMaps:
    """Of tensors (voxel, 3, 3)."""
    from dipy.reconst.dti import decompose_tensor, fractional_anisotropy

    values, vectors = decompose_tensor(tensors)
    return TensorMaps(fractional_anisotropy(values), values.mean(-1), vectors[..., 0] * (values[:, :1] > 0))


def fit_tensors(signal: Values, gradients: Gradients, volumes: NDArray[np.intp]) -> TensorMaps:
    """Weighted least squares on the unweighted volumes and the given ones."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    used = np.union1d(gradients.unweighted, volumes)
    table = gradient_table(gradients.b[used], bvecs=gradients.directions[used], b0_threshold=0)
    # DIPY floors the signal at a fixed value, so it must not be in the scanner's arbitrary units.
    return tensor_maps(TensorModel(table).fit(attenuation(signal, gradients)[:, used]).quadratic_form)


def attenuation(signal: Values, gradients: Gradients) -> NDArray[np.float64]:
    b0 = signal[:, gradients.unweighted].mean(1, np.float64, keepdims=True)
    return np.divide(signal, b0, out=np.ones(signal.shape), where=b0 > 0)


def response_of(signal: Values, directions: Values, axes: Values, lmax: int) -> NDArray[np.float64]:
    """The factor by which a single fibre scales each even order, from voxels that hold one along `axes`."""
    orders = np.arange(0, lmax + 1, 2)
    legendre = np.polynomial.legendre.legvander((axes @ directions.T).ravel(), lmax)[:, ::2]
    series = np.linalg.lstsq(legendre, signal.ravel().astype(np.float64), rcond=None)[0]
    return series * 4 * np.pi / (2 * orders + 1)


def deconvolved(signal: Values, directions: Values, response: Values) -> NDArray[np.float32]:
    """FODs (voxel, coefficient) of one shell (Tournier et al. 2007). The response's integrates to 1."""
    from dipy.reconst.csdeconv import csdeconv

    lmax = 2 * (len(response) - 1)
    design = harmonics.basis(directions, lmax) * np.repeat(
        response / response[0], 4 * np.arange(len(response)) + 1
    )
    # The weight that DIPY's own model gives to the constraint.
    weight = design.shape[1] / np.sqrt(_CONSTRAINTS * 362)
    constraints, normal = (
        weight * harmonics.basis(harmonics.hemisphere(_CONSTRAINTS), lmax),
        design.T @ design,
    )
    normal += 1e-8 * np.trace(normal) * np.eye(len(normal))
    fods = np.zeros((len(signal), design.shape[1]), np.float32)
    with warnings.catch_warnings():
        # A voxel that flips between two sets of constraints has as good an answer with either.
        warnings.filterwarnings("ignore", "maximum number of iterations")
        for fod, values in zip(fods, signal.astype(np.float64) / response[0], strict=True):
            fod[:] = csdeconv(values, design, constraints, P=normal, convergence=20)[0]
    return fods
