"""Checking stored angles against what the job says of them, before any long work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbdist.engine.stage import ResultStage
from fbdist.errors import InputError
from fbdist.geometry.samples import spread_boxes
from fbdist.methods.psoct.conventions import Convention, Doubt, retardance_doubt
from fbdist.methods.psoct.fit import ANGLE_UNIT
from fbdist.modalities.maps.series import MapSeries
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding

ANGLE = Encoding("int16", ANGLE_UNIT, kind="angle")
_BOXES, _SIDE = 32, 128


@dataclass(frozen=True)
class StatedUnit:
    """What the job says of one quantity of a view, in all its tiles."""

    key: str
    files: Sequence[MapSeries]
    #: Of an orientation; or else the unit of a retardance.
    stated: Convention | str

    def doubt(self) -> Doubt | None:
        chosen = self.files[:: math.ceil(len(self.files) / _BOXES)]
        boxes = [
            (one, box) for one in chosen for box in spread_boxes(one.shape, _BOXES // len(chosen), _SIDE)
        ]
        values = np.concatenate([series.read(box).ravel() for series, box in boxes])
        if isinstance(self.stated, Convention):
            return self.stated.doubt(values)
        return retardance_doubt(values, self.stated)


class Suspicion(NamedTuple):
    warning: str


class CheckConventions(ResultStage[Suspicion]):
    name, result = "psoct_conventions", Suspicion
    only_samples = True
    may_refuse = True

    def __init__(self, draft: Draft, units: Sequence[StatedUnit]) -> None:
        self.units = units
        decoding = max(series.decoding_bytes for unit in units for series in unit.files)
        self.task_bytes = 64 * _BOXES * _SIDE**2 + decoding
        self.places = {unit.key: str(draft.error(unit.key, "")) for unit in units}
        self.reads = [scan for unit in units for series in unit.files for scan in series.sources]
        self.settings = [[c.key, repr(c.stated), [series.settings for series in c.files]] for c in units]

    @property
    def tasks(self) -> int:
        return len(self.units)

    def process(self, payload: int) -> Suspicion | None:
        unit = self.units[payload]
        if doubt := unit.doubt():
            sentence = f"the values in {unit.files[0].name} {doubt.message}"
            if doubt.certain:
                raise InputError(self.places[unit.key] + sentence)
            return Suspicion(f"{unit.key}: {sentence}")
        return None

    def warnings(self, found: dict[int, Suspicion]) -> list[str]:
        return [each.warning for each in found.values()]
