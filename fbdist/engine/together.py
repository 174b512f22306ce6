"""Many small stages of one kind as one, so that their tasks share the workers and one record."""

import bisect
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Stage
from fbdist.files.overlap import side_by_side


class Together(Stage):
    """The parts must not depend on each other, and count nothing."""

    def __init__(self, name: str, parts: Sequence[Stage]) -> None:
        self.name, self.parts = name, parts
        self.reads = [item for part in parts for item in part.reads]
        self.writes = [item for part in parts for item in part.writes]
        self.settings = [[part.version, part.settings] for part in parts]
        self.task_bytes = max(part.task_bytes for part in parts)
        self.may_refuse = all(part.may_refuse for part in parts)
        self._starts = [0, *itertools.accumulate(part.tasks for part in parts)]

    @property
    def tasks(self) -> int:
        return self._starts[-1]

    @property
    def blocks_per_task(self) -> int:
        return max(part.blocks_per_task for part in self.parts)

    @property
    def layout(self) -> Any:
        return [part.layout for part in self.parts]

    @property
    def share(self) -> float:
        return self.parts[0].share

    def first_states(self) -> NDArray[np.uint8]:
        return np.concatenate([part.first_states() for part in self.parts])

    def _find(self, index: int) -> tuple[Stage, int]:
        at = bisect.bisect_right(self._starts, index) - 1
        return self.parts[at], index - self._starts[at]

    def create(self) -> None:
        side_by_side(lambda part: part.create(), self.parts)

    def label(self, index: int) -> str:
        part, own = self._find(index)
        return part.label(own)

    def fuses_with(self, host: BlockStage) -> bool:
        return all(part.fuses_with(host) for part in self.parts)

    def fused_tasks(self, task: int) -> list[int]:
        return [start + task for start in self._starts[:-1]]

    def process_fused(self, block: int) -> None:
        for part in self.parts:
            part.process_fused(block)

    def process(self, payload: int) -> None:
        part, own = self._find(payload)
        part.process(own)

    def finish(self, tally: Any) -> None:
        side_by_side(lambda part: part.finish(tally), self.parts)
