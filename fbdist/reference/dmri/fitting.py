"""Fitting the diffusion models, a block of the MRI at a time."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Stage
from fbdist.errors import InputError
from fbdist.geometry.box import Box
from fbdist.methods.dmri import conventions, models
from fbdist.methods.dmri.comparison import PEAKS, peaks_of
from fbdist.methods.dmri.gradients import Gradients, Shell
from fbdist.methods.dmri.micro_fa import micro_fa
from fbdist.methods.harmonics import coefficient_count
from fbdist.reference.registration.blocks import (
    LIBRARY_BYTES,
    SCALAR,
    SIDE,
    axes_of,
    blocks_of,
    harmonics_of,
    write_voxels,
)
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.note import Note
from fbdist.storage.series import Series

#: The response is the mean of at most this many voxels, and of at most this share of the mask.
_RESPONSE_VOXELS, _RESPONSE_SHARE = 300, 0.05
#: Of the FODs that stand for peaks and tensors, so that these can be tracked.
LOBE_LMAX = 8


class FitModel(BlockStage):
    """Gives each voxel of the mask a value in each of its layers."""

    def __init__(
        self, draft: Draft, series: Series, mask: Layer | None, layers: dict[str, Encoding], suffix: str = ""
    ) -> None:
        """`suffix` ends the names of a further model."""
        self.name += suffix
        self.series, self.mask, self.tiling = series, mask, blocks_of(series.grid)
        self.layers = [
            draft.folder.layer(name + suffix, series.grid, encoding) for name, encoding in layers.items()
        ]
        for layer in self.layers:
            if layer.encoding == SCALAR:
                layer.where(mask)
        self.reads, self.writes = [series, *filter(None, [mask])], self.layers
        self.task_bytes = LIBRARY_BYTES + SIDE**3 * (256 * series.count + 8192)

    def process_block(self, box: Box) -> None:
        where = self.mask.read(box) > 0 if self.mask else np.ones(box.shape, bool)
        if where.any():
            signal = self.series.read(box)
            where &= signal.any(0)
        if where.any():
            write_voxels(box, where, list(zip(self.layers, self.fit(signal[:, where].T), strict=True)))

    @abstractmethod
    def fit(self, signal: NDArray[np.float32]) -> Sequence[NDArray[Any]]: ...


TENSOR_LAYERS = {"dmri_fa": SCALAR, "dmri_md": SCALAR, "dmri_axis": axes_of(1)}


def fod_layers(coefficients: int) -> dict[str, Encoding]:
    return {"dmri_fod": harmonics_of(coefficients), "dmri_peaks": axes_of(PEAKS)}


def _table(gradients: Gradients, volumes: NDArray[np.intp]) -> Any:
    return {
        "b": gradients.b.tolist(),
        "directions": gradients.directions.round(9).tolist(),
        "used": volumes.tolist(),
    }


class FitTensors(FitModel):
    name = "dmri_tensor"

    def __init__(
        self, draft: Draft, series: Series, mask: Layer, gradients: Gradients, volumes: NDArray[np.intp]
    ) -> None:
        super().__init__(draft, series, mask, TENSOR_LAYERS)
        self.gradients, self.volumes, self.settings = gradients, volumes, _table(gradients, volumes)

    def fit(self, signal: NDArray[np.float32]) -> Sequence[NDArray[Any]]:
        return models.fit_tensors(signal, self.gradients, self.volumes)


class FitTensorLobes(FitModel):
    """The tensor's axis as a peak, and as an FOD that can be tracked."""

    name = "dmri_fod"

    def __init__(
        self,
        draft: Draft,
        series: Series,
        mask: Layer,
        gradients: Gradients,
        volumes: NDArray[np.intp],
        suffix: str,
    ) -> None:
        super().__init__(draft, series, mask, fod_layers(coefficient_count(LOBE_LMAX)), suffix)
        self.gradients, self.volumes, self.settings = gradients, volumes, _table(gradients, volumes)

    def fit(self, signal: NDArray[np.float32]) -> Sequence[NDArray[Any]]:
        return tensor_lobes(models.fit_tensors(signal, self.gradients, self.volumes))


def tensor_lobes(maps: models.TensorMaps) -> tuple[NDArray[Any], NDArray[Any]]:
    peaks = conventions.our_peaks(maps.axis * maps.fa[:, None], np.eye(3), PEAKS)
    return conventions.fods_of_peaks(peaks, LOBE_LMAX), peaks


class FitMicroFa(FitModel):
    name = "dmri_micro_fa"

    def __init__(
        self, draft: Draft, series: Series, mask: Layer, gradients: Gradients, shells: list[Shell]
    ) -> None:
        super().__init__(draft, series, mask, {"dmri_micro_fa": SCALAR})
        self.gradients, self.shells = gradients, shells
        self.settings = _table(gradients, np.concatenate([shell.volumes for shell in shells]))

    def fit(self, signal: NDArray[np.float32]) -> Sequence[NDArray[Any]]:
        return [micro_fa(signal, self.gradients, self.shells)]


class FindResponse(Stage):
    """From the voxels of highest FA, however low that is: a fixed threshold finds none in fixed tissue."""

    name = "dmri_response"
    may_refuse = True

    def __init__(
        self,
        draft: Draft,
        series: Series,
        gradients: Gradients,
        shell: Shell,
        lmax: int,
        layers: Sequence[Layer],
        suffix: str = "",
    ) -> None:
        """`layers` are the b0, the mask, FA and the tensor's axis."""
        self.name, self.suffix = self.name + suffix, suffix
        self.series, self.shell, self.lmax, self.layers = series, shell, lmax, layers
        self.directions, self.note = gradients.directions[shell.volumes], draft.folder.note(self.name)
        self.reads, self.writes = [series, *self.layers], [self.note]
        self.settings = [_table(gradients, shell.volumes), lmax]
        self.task_bytes = LIBRARY_BYTES + 40 * series.grid.box.size

    def process(self, payload: int) -> None:
        from scipy import ndimage

        b0, mask, fa, axes = (layer.read(layer.grid.box) for layer in self.layers)
        # Noise makes FA high where the signal is weak, as at the sample's edge.
        sound = (mask > 0) & (b0 >= np.median(b0[mask > 0]) / 2) & (fa < 0.99)
        inner = sound & ndimage.binary_erosion(mask)
        candidates = np.flatnonzero(
            inner if 4 * inner.sum() > sound.sum() else sound if sound.any() else mask
        )
        count = int(np.clip(_RESPONSE_SHARE * len(candidates), 1, _RESPONSE_VOXELS))
        chosen = candidates[np.argsort(-fa.ravel()[candidates], kind="stable")[:count]]
        signal = np.stack([self.series.volume(n).ravel()[chosen] for n in self.shell.volumes], 1)
        response = models.response_of(signal, self.directions, axes.reshape(3, -1)[:, chosen].T, self.lmax)
        if not response[0] > 0:
            raise InputError(f"dmri.path: has no signal at {self.shell}. Set dmri.fod_shell to another.")
        self.note.write(response.tolist())


class Deconvolve(FitModel):
    name = "dmri_fod"

    def __init__(self, draft: Draft, series: Series, mask: Layer, source: FindResponse) -> None:
        super().__init__(draft, series, mask, fod_layers(coefficient_count(source.lmax)), source.suffix)
        self.response: Note = source.note
        self.volumes, self.directions = source.shell.volumes, source.directions
        self.reads = [*self.reads, self.response]

    def fit(self, signal: NDArray[np.float32]) -> Sequence[NDArray[Any]]:
        fods = models.deconvolved(signal[:, self.volumes], self.directions, np.array(self.response.value))
        return fods, peaks_of(fods)
