"""Doing later stages' work on a block while it is still in memory.

FODs and pyramids are stages with records of their own, so that a change to one redoes only it. But reading
the directions back costs more than their arithmetic. So when their host runs, they ride along.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from fbdist.stages.stage import BlockStage, Stage
from fbdist.storage import fresh, outbox
from fbdist.storage.tally import Tally, merge


@dataclass
class Convoy:
    host: BlockStage
    riders: Sequence[Stage]

    @property
    def name(self) -> str:
        return self.host.name

    def process(self, payload: int) -> Tally:
        host, total = self.host, Tally()
        with outbox.sending(gathers=host.group != (1, 1, 1)):
            for block in host.blocks_of(payload):
                with fresh.remembering() as written:
                    merge(total, host.process_block(host.tiling[block]) or {})
                    for rider in self.riders if written else []:  # of an empty block they would write zeros
                        rider.ride(block)
        return total
