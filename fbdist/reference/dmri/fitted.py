"""FODs, peaks or tensors that another tool fitted, as the layers that our own fits write."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.formats.gradients import to_stored
from fbdist.formats.mri import MriImage
from fbdist.job.dmri import Fitted
from fbdist.methods.dmri import conventions
from fbdist.methods.dmri.comparison import PEAKS, peaks_of
from fbdist.methods.dmri.models import tensor_maps
from fbdist.methods.harmonics import coefficient_count, lmax_of
from fbdist.reference.dmri.fitting import LOBE_LMAX, TENSOR_LAYERS, FitModel, fod_layers, tensor_lobes
from fbdist.reference.dmri.signal import IngestMri
from fbdist.reference.registration.blocks import SCALAR, WholeStage
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.series import Series


class CopyVolume(WholeStage):
    def __init__(self, draft: Draft, name: str, image: MriImage, encoding: Encoding) -> None:
        self.name, self.image, self.layer = name, image, draft.folder.layer(name, image.grid, encoding)
        self.may_refuse = name == "dmri_fa"
        self.reads, self.writes, self.task_bytes = [image], [self.layer], 24 * image.grid.box.size

    def process(self, payload: int) -> None:
        values = self.image.volume()
        if self.name == "dmri_fa" and not -0.01 < values.min() <= values.max() < 1.5:
            found = f"runs from {values.min():.3g} to {values.max():.3g}, and FA from 0 to 1"
            raise InputError(f"dmri.fa: {self.image.location} {found}. Is it the right file?")
        is_label = self.layer.encoding.kind == "label"
        self.layer.write(self.layer.grid.box, (values != 0).view(np.uint8) if is_label else values)


class Convert(FitModel):
    """Also writes `dmri_amplitude`: something to register on, if the job gives nothing better."""

    name = "dmri_fod"

    def __init__(
        self, draft: Draft, series: Series, mask: Layer | None, kind: str, given: Fitted, suffix: str
    ) -> None:
        layers = fod_layers(series.count if kind == "fod" else coefficient_count(LOBE_LMAX))
        layers |= {"dmri_amplitude": SCALAR} | (TENSOR_LAYERS if kind == "tensor" else {})
        super().__init__(draft, series, mask, layers, suffix)
        self.kind, self.basis, self.to_stored = kind, given.basis, to_stored(given.axes, series.grid)
        self.settings = [kind, given.basis, given.axes]

    def fit(self, signal: NDArray[np.float32]) -> Sequence[NDArray[Any]]:
        if self.kind == "fod":
            fods = conventions.our_fods(signal, self.basis, self.to_stored)
            return fods, peaks_of(fods), fods[:, 0] * np.sqrt(4 * np.pi)
        if self.kind == "peaks":
            peaks = conventions.our_peaks(signal, self.to_stored, PEAKS)
            return conventions.fods_of_peaks(peaks, LOBE_LMAX), peaks, np.linalg.norm(peaks, axis=-1).sum(1)
        maps = tensor_maps(conventions.our_tensors(signal, self.basis, self.to_stored))
        return *tensor_lobes(maps), maps.md, *maps


def plan_fitted(
    draft: Draft, kind: str, given: Fitted, image: MriImage, mask: Layer | None, name: str = ""
) -> Convert:
    """`name` is that of a further model."""
    key, suffix = (f"dmri.models.{name}.{kind}", f"_{name}") if name else (f"dmri.{kind}", "")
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
        raise draft.error(f"{key}.path", message)
    if given.basis == ("fsl" if kind == "fod" else "descoteaux07"):
        raise draft.error(f"{key}.basis", f"{given.basis} has no convention for {kind}. Give another.")
    return draft.add(
        Convert(draft, draft.add(IngestMri(draft, image, suffix)).series, mask, kind, given, suffix)
    )
