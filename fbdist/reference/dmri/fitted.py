"""FODs, peaks or tensors that another tool fitted, as the layers that our own fits write."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.formats.gradients import to_stored
from fbdist.formats.mri import MriImage
from fbdist.job.dmri import Fitted
from fbdist.methods.dmri import conventions
from fbdist.methods.dmri.comparison import PEAKS, peaks_of
from fbdist.methods.dmri.models import tensor_maps
from fbdist.methods.harmonics import coefficient_count, lmax_of
from fbdist.reference.dmri.fitting import TENSOR_LAYERS, Fit, fod_layers
from fbdist.reference.dmri.signal import IngestMri
from fbdist.reference.registration.blocks import LABEL, SCALAR, WholeStage
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.series import Series

#: Of the FODs that stand for peaks and tensors, so that these can be tracked.
_LMAX = 8


class CopyVolume(WholeStage):
    def __init__(self, draft: Draft, name: str, image: MriImage, encoding: Encoding) -> None:
        self.name, self.image, self.layer = name, image, draft.folder.layer(name, image.grid, encoding)
        self.reads, self.writes, self.task_bytes = [image], [self.layer], 24 * image.grid.box.size

    def process(self, payload: int) -> None:
        values = self.image.volume()
        is_label = self.layer.encoding.kind == "label"
        self.layer.write(self.layer.grid.box, (values != 0).view(np.uint8) if is_label else values)


class Convert(Fit):
    """Also writes `dmri_amplitude`: something to register on, if the job gives nothing better."""

    name = "dmri_fod"

    def __init__(self, draft: Draft, series: Series, mask: Layer | None, kind: str, given: Fitted) -> None:
        layers = fod_layers(series.count if kind == "fod" else coefficient_count(_LMAX))
        layers |= {"dmri_amplitude": SCALAR} | (TENSOR_LAYERS if kind == "tensor" else {})
        super().__init__(draft, series, mask, layers)
        self.kind, self.basis, self.to_stored = kind, given.basis, to_stored(given.axes, series.grid)
        self.settings = [kind, given.basis, given.axes]

    def fit(self, signal: NDArray[np.float32]) -> Sequence[NDArray[Any]]:
        if self.kind == "fod":
            fods = conventions.our_fods(signal, self.basis, self.to_stored)
            return fods, peaks_of(fods), fods[:, 0] * np.sqrt(4 * np.pi)
        if self.kind == "peaks":
            peaks = conventions.our_peaks(signal, self.to_stored, PEAKS)
            return conventions.fods_of_peaks(peaks, _LMAX), peaks, np.linalg.norm(peaks, axis=-1).sum(1)
        maps = tensor_maps(conventions.our_tensors(signal, self.basis, self.to_stored))
        peaks = conventions.our_peaks(maps.axis * maps.fa[:, None], np.eye(3), PEAKS)
        return conventions.fods_of_peaks(peaks, _LMAX), peaks, maps.md, *maps


def plan_fitted(draft: Draft, kind: str, given: Fitted, image: MriImage, mask: MriImage | None) -> Convert:
    lmax = lmax_of(image.count)
    suits, wanted = {
        "fod": (
            lmax % 2 == 0 and 2 <= lmax <= 16 and coefficient_count(lmax) == image.count,
            "6, 15, 28, 45, ...",
        ),
        "peaks": (image.count % 3 == 0, "three per peak"),
        "tensor": (image.count == 6, "six"),
    }[kind]
    if not suits:
        message = (
            f"{image.location} has {image.count} volumes, and should have {wanted}. Is it the right file?"
        )
        raise draft.error(f"dmri.{kind}.path", message)
    if given.basis == ("fsl" if kind == "fod" else "descoteaux07"):
        raise draft.error(f"dmri.{kind}.basis", f"{given.basis} has no convention for {kind}. Give another.")
    within = draft.add(CopyVolume(draft, "dmri_mask", mask, LABEL)).layer if mask else None
    return draft.add(Convert(draft, draft.add(IngestMri(draft, image)).series, within, kind, given))
