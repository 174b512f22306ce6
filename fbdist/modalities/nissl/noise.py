"""Choosing each section's σ from its noise."""

from typing import NamedTuple

from fbdist.engine.stage import ResultStage
from fbdist.geometry.samples import spread_boxes
from fbdist.methods.nissl.noise import sigma_for_noise
from fbdist.modalities.nissl.slide import Slide
from fbdist.stages.draft import Draft

_BOXES, _SIDE = 24, 128


class SectionNoise(NamedTuple):
    sigma_um: float
    #: The noise's gradient energy over the tissue's.
    ratio: float


class ChooseSigma(ResultStage[SectionNoise]):
    """A task is a section. The note holds each one's σ in µm."""

    name, result, task_bytes = "nissl_noise", SectionNoise, 2**25
    only_samples = True

    def __init__(self, draft: Draft, slide: Slide) -> None:
        self.slide, self.note = slide, draft.folder.note(self.name)
        self.reads, self.writes = [slide.volume], [self.note]

    @property
    def tasks(self) -> int:
        return len(self.slide.sizes)

    def process(self, payload: int) -> SectionNoise:
        boxes = spread_boxes(self.slide.section(payload).shape, _BOXES, _SIDE)
        patches = [self.slide.volume.read(box.in_slice(payload))[0] for box in boxes]
        return SectionNoise(*sigma_for_noise(patches, max(self.slide.grid.voxel_um[1:])))

    def finish(self, found: dict[int, SectionNoise]) -> None:
        self.note.write([section.sigma_um for section in found.values()])

    def warnings(self, found: dict[int, SectionNoise]) -> list[str]:
        sigmas = [section.sigma_um for section in found.values() if section.sigma_um]
        if not sigmas:
            return []
        where = "The slide is" if self.tasks == 1 else f"{len(sigmas):,} of {self.tasks:,} sections are"
        return [
            f"{where} too noisy for a plain derivative, so σ is up to {max(sigmas):.2g} µm. Cells and tissue "
            "are still found in the noisy image: look at the `cells` map, or set input.denoise."
        ]
