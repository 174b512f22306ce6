"""Doing later stages' work on a block while it is still in memory.

FODs and pyramids are stages with records of their own, so that a change to one redoes only it. But reading
the directions back costs more than their arithmetic. So when their host runs, they are fused with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from fbdist.engine.stage import BlockStage, Stage
from fbdist.storage import fresh
from fbdist.storage.tally import Tally


@dataclass
class FusedStage:
    host: BlockStage
    fused: Sequence[Stage]

    @property
    def name(self) -> str:
        return self.host.name

    def process(self, payload: int) -> Tally:
        return self.host.over_blocks(payload, self._process_block)

    def _process_block(self, block: int) -> Tally | None:
        with fresh.remembering() as written:
            tally = self.host.process_block(self.host.tiling[block])
            for later in self.fused if written else []:  # of an empty block they would write only zeros
                later.process_fused(block)
        return tally
