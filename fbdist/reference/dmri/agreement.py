"""The agreement of each model with the scan, by FA and beside chance."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fbdist.engine.stage import ResultStage
from fbdist.figures.dmri import draw_agreement
from fbdist.files.tables import rounded, write_table
from fbdist.methods.dmri import agreement
from fbdist.methods.dmri.agreement import Change
from fbdist.methods.dmri.comparison import Values
from fbdist.reference.dmri.compare import Compare
from fbdist.reference.registration.blocks import LIBRARY_BYTES
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer

_THRESHOLDS = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
#: Above this FA, the MRI's direction is commonly taken for that of white matter.
_WHITE_FA = 0.3
#: An error over this share of the chance level is no agreement.
_NEAR_CHANCE = 0.6
_HEADER = (
    "model fa_above voxels median_peak_angle_deg median_low_deg median_high_deg within_20_deg "
    "chance_deg shuffled_deg mean_missed_peaks mean_extra_peaks"
)


class Verdict(NamedTuple):
    findings: list[str]
    warnings: list[str]


class _Pairs(NamedTuple):
    """By voxel."""

    ours: Values
    theirs: Values
    angle: Values
    missed: Values
    extra: Values


class JudgeModels(ResultStage[Verdict]):
    """All models are judged on the same voxels: those in which each of them can be compared."""

    name, result = "comparison_agreement", Verdict
    gives_verdict = True

    def __init__(
        self,
        draft: Draft,
        comparisons: Sequence[Compare],
        fa: Layer | None,
        thresholds: Sequence[float] | None,
    ) -> None:
        self.comparisons, self.fa, self.flat = comparisons, fa, draft.in_plane
        self.thresholds = sorted(set(thresholds or _THRESHOLDS)) if fa else [0]
        self.conventions = draft.modality.conventions(draft.job)
        self.table, self.figure = (
            draft.folder / "tables/dmri_agreement.csv",
            draft.folder / "figures/dmri_agreement.png",
        )
        self.reads = [*(layer for each in comparisons for layer in each.layers_written), *filter(None, [fa])]
        self.writes = [self.table, self.figure]
        stated = {key: angles.model_dump() for key, angles in self.conventions.items()}
        self.settings = [[each.model for each in comparisons], self.thresholds, stated]
        self.task_bytes = LIBRARY_BYTES + 2**26 + 120 * comparisons[0].grid.box.size

    def process(self, payload: int) -> Verdict:
        box = self.comparisons[0].grid.box
        mask = np.all([each.mask.read(box) > 0 for each in self.comparisons], 0)
        fa = self.fa.read(box)[mask] if self.fa else np.ones(np.count_nonzero(mask))
        rows, verdict = [], Verdict([], [])
        # Low FA says little of direction, so judge by the highest threshold that leaves enough voxels.
        least = next(
            (n for n in (_WHITE_FA, 0.2, 0.1) if self.fa and (fa > n).sum() >= agreement.LEAST_VOXELS), 0
        )
        for each in self.comparisons:
            peaks = each.pairs.read(box)[:, mask].T.reshape(-1, each.pairs.encoding.voxel_bytes // 12, 3)
            maps = (each.maps[name].read(box)[mask] for name in ("angle", "missed", "extra"))
            pairs = _Pairs(peaks[:, 0], peaks[:, 1:], *maps)
            rows += [
                [each.model, above, *self._figures(_chosen(pairs, fa, above))] for above in self.thresholds
            ]
            if mask.any():
                self._judge(verdict, each, _chosen(pairs, fa, least), least)
        write_table(self.table, _HEADER.split(), ([model, *rounded(rest, 4)] for model, *rest in rows))
        draw_agreement(self.figure, [dict(zip(_HEADER.split(), row, strict=True)) for row in rows], self.flat)
        return verdict

    def _figures(self, pairs: _Pairs) -> list[float]:
        if not len(angle := pairs.angle):
            return [0, *[np.nan] * 8]
        chance = agreement.chance_levels(pairs.ours, pairs.theirs, self.flat)
        middle = [float(np.median(angle)), *agreement.median_interval(angle), float(np.mean(angle < 20))]
        return [len(angle), *middle, *chance, float(pairs.missed.mean()), float(pairs.extra.mean())]

    def _judge(self, verdict: Verdict, source: Compare, pairs: _Pairs, least: float) -> None:
        median, chance = (
            np.median(pairs.angle),
            agreement.chance_levels(pairs.ours, pairs.theirs, self.flat)[0],
        )
        where = f"{len(pairs.angle):,} voxels" + (f" with FA above {least:g}" if least else "")
        verdict.findings.append(
            f"{source.model}: median {median:.1f}°{' in the plane' * self.flat} in {where}; "
            f"chance is {chance:.0f}°" + ("" if self.fa else ". Add dmri.fa to see white matter by itself")
        )
        if source is not self.comparisons[0]:
            return
        offset = next((angles.offset for angles in self.conventions.values()), 0)
        if change := agreement.better_convention(pairs.ours, pairs.theirs, self.flat, offset):
            fit = f"a median of {change.after:.0f}° in place of {change.before:.0f}°, in {where}"
            verdict.warnings.append(self._advice(change, fit))
        elif median > _NEAR_CHANCE * chance:
            verdict.warnings.append(
                f"The peaks of the scan and the MRI are a median {median:.0f}° apart, and chance is "
                f"{chance:.0f}°. Check the registration, dmri.mirror, and the b-vectors for a flipped axis."
            )

    def _advice(self, change: Change, fit: str) -> str:
        otherwise = "check dmri.mirror, and the MRI's b-vectors or frame for a flipped axis"
        is_upended = not self.flat and abs((change.turn + 180) % 360 - 180) > 90
        if not self.conventions or (is_upended and not change.mirrored and change.turn == 180):
            steps = ["mirrored in y"] * change.mirrored + [f"turned by {change.turn}° about z"] * bool(
                change.turn % 360
            )
            way = "z is reversed" if change[:2] == (False, 180) else f"they are {' and '.join(steps)}"
            remedy = (
                f"Check the sign of tilts and inclinations; or else {otherwise}"
                if self.conventions
                else otherwise
            )
            return (
                f"The scan's directions fit the MRI better if {way}: {fit}. {remedy[0].upper()}{remedy[1:]}."
            )
        return (
            f"The angles fit the MRI better with {', '.join(dict.fromkeys(self._restated(change)))}: {fit}. "
            f"If your instrument stores them so, write that in {', '.join(self.conventions)}; "
            f"if not, {otherwise}."
        )

    def _restated(self, change: Change) -> Iterator[str]:
        span = 180 if self.flat else 360
        for angles in self.conventions.values():
            offset = (-angles.offset if change.mirrored else angles.offset) + change.turn
            offset = span / 2 - (span / 2 - offset) % span
            yield f"`mirrored: {str(angles.mirrored != change.mirrored).lower()}, offset: {offset:g}`"

    def findings(self, found: dict[int, Verdict]) -> list[str]:
        return found[0].findings

    def warnings(self, found: dict[int, Verdict]) -> list[str]:
        return found[0].warnings


def _chosen(pairs: _Pairs, fa: Values, above: float) -> _Pairs:
    return _Pairs(*(values[fa > above] for values in pairs)) if above else pairs
