"""Other tools' FODs, tensors and peaks in our terms. Values are (voxel, volume)."""

import warnings

import numpy as np
from numpy.typing import NDArray

from fbdist.methods import harmonics
from fbdist.methods.dmri.models import Values
from fbdist.methods.dmri.reorient import lobe_factors

#: Which volume holds each element of the tensor.
_TENSOR_ORDER = {
    "mrtrix": [[0, 3, 4], [3, 1, 5], [4, 5, 2]],
    "fsl": [[0, 1, 2], [1, 3, 4], [2, 4, 5]],
    "dipy": [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
}


def our_fods(values: Values, basis: str, to_stored: NDArray[np.float64]) -> Values:
    lmax = harmonics.lmax_of(values.shape[1])
    matrix = harmonics.rotation_matrix(to_stored, lmax)
    if basis != "mrtrix":
        from dipy.core.geometry import cart2sphere
        from dipy.reconst.shm import real_sh_descoteaux

        samples = harmonics.hemisphere(4 * values.shape[1])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PendingDeprecationWarning)
            theirs = real_sh_descoteaux(lmax, *cart2sphere(*samples.T)[1:], legacy=basis == "dipy")[0]
        matrix = matrix @ np.linalg.lstsq(harmonics.basis(samples, lmax), theirs, rcond=None)[0]
    return values @ matrix.T


def our_tensors(values: Values, basis: str, to_stored: NDArray[np.float64]) -> Values:
    """As (voxel, 3, 3)."""
    return to_stored @ values[:, _TENSOR_ORDER[basis]] @ to_stored.T


def our_peaks(values: Values, to_stored: NDArray[np.float64], count: int) -> Values:
    """The `count` longest (voxel, peak, 3), longest first."""
    peaks = values.reshape(len(values), -1, 3) @ to_stored.T
    peaks = np.pad(peaks, ((0, 0), (0, max(0, count - peaks.shape[1])), (0, 0)))
    order = np.argsort(-np.linalg.norm(peaks, axis=-1).round(5), axis=1, kind="stable")
    return np.take_along_axis(peaks, order[:, :count, None], 1)


def fods_of_peaks(peaks: Values, lmax: int) -> Values:
    """A narrow lobe along each peak (voxel, peak, 3), which integrates to the peak's length."""
    length = np.linalg.norm(peaks, axis=-1, keepdims=True)
    return (harmonics.basis(peaks / np.maximum(length, 1e-30), lmax) * length).sum(1) * lobe_factors(lmax)
