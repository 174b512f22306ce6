"""Whether a tilted view is brighter or dimmer than the fit can explain."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fbdist.engine.stage import ResultStage
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.samples import spread_boxes
from fbdist.methods.psoct.gain import view_gain
from fbdist.modalities.psoct.views import Views
from fbdist.stages.draft import Draft
from fbdist.words import first_few

_BOXES, _SIDE = 16, 32
#: A smaller difference is left alone, as small errors of angle look the same.
_LEAST_CHANGE = 0.02


class SectionGains(NamedTuple):
    #: For each view that is estimated. None where the section's fibres do not tell.
    found: list[float | None]


class FindGains(ResultStage[SectionGains]):
    """A task is a section. A gain is what a view is multiplied by."""

    name, result = "psoct_gains", SectionGains

    def __init__(self, draft: Draft, views: Views, reference: int, estimated: list[int]) -> None:
        self.views, self.reference, self.estimated = views, reference, estimated
        self.note, self.table = draft.folder.note(self.name), draft.folder / "tables/view_gains.csv"
        self.reads, self.writes, self.settings = (
            views.reads,
            [self.note, self.table],
            [views.settings, estimated],
        )
        self.task_bytes = (200 * _BOXES + views.pixel_bytes) * _SIDE**2 + 2**22

    @property
    def tasks(self) -> int:
        return self.views.shape[0]

    def process(self, payload: int) -> SectionGains:
        boxes = [box.in_slice(payload) for box in spread_boxes((1, *self.views.shape[1:]), _BOXES, _SIDE)]
        samples = np.concatenate(
            [np.reshape(self.views.read(box), (len(self.views.maps), 2, -1)) for box in boxes], -1
        )
        pairs = ([self.reference, n] for n in self.estimated)
        return SectionGains([view_gain(samples[pair], self.views.frames[pair]) for pair in pairs])

    def _chosen(self, results: dict[int, SectionGains]) -> dict[int, list[float]]:
        """A view has one gain, but for sections that clearly have another."""
        chosen = {}
        for n, found in zip(
            self.estimated, zip(*(each.found for each in results.values()), strict=True), strict=True
        ):
            usual = float(np.median([gain for gain in found if gain] or [1]))
            gains = [gain if gain and abs(gain / usual - 1) > _LEAST_CHANGE else usual for gain in found]
            chosen[n] = [round(gain, 4) if abs(gain - 1) > _LEAST_CHANGE else 1.0 for gain in gains]
        return {n: gains for n, gains in chosen.items() if set(gains) != {1.0}}

    def finish(self, results: dict[int, SectionGains]) -> None:
        self.note.write(chosen := self._chosen(results))
        rows = (
            [n, k, *rounded([gain, chosen[n][k] if n in chosen else 1.0], 4)]
            for k, each in results.items()
            for n, gain in zip(self.estimated, each.found, strict=True)
        )
        write_table(self.table, ["view", "section", "estimated_gain", "applied_gain"], rows)

    def warnings(self, results: dict[int, SectionGains]) -> list[str]:
        lines = []
        for n, gains in self._chosen(results).items():
            changed = [k for k, gain in enumerate(gains) if gain != 1]
            change = 1 / float(np.median([gains[k] for k in changed])) - 1
            where = f" in section {first_few(changed, 10)}" * (len(changed) < len(gains))
            lines.append(
                f"View {n} is {abs(change):.0%} {'brighter' if change > 0 else 'dimmer'}{where} than view "
                f"{self.reference} allows. Its gain was corrected (tables/view_gains.csv); "
                f"input.views.{n}.gain sets it by hand."
            )
        return lines


def with_gains(draft: Draft, views: Views, reference: int) -> Views:
    """The gains enter the plan as numbers, so that views which need none are read as they always were."""
    given, sections = [view.gain for view in draft.job.input.views or []], views.shape[0]
    gains: dict[int, Any] = {n: [gain] * sections for n, gain in enumerate(given) if gain not in ("auto", 1)}
    if estimated := [n for n, gain in enumerate(given) if gain == "auto" and n != reference]:
        stage = draft.add(FindGains(draft, replace(views, gains=gains), reference, estimated))
        stage.replans = not (stage.note.location.exists() and draft.is_done(stage))
        if not stage.replans:
            gains = gains | {int(n): found for n, found in stage.note.location.read_json().items()}
    return replace(views, gains=gains)
