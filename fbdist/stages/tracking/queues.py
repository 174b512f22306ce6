"""Particles that wait for their block."""

import heapq
from collections import defaultdict, deque

from fbdist.stages.tracking.messages import ParticleBatch


class Queues:
    """Blocks are served in sweeps, up their numbers and down again, like the floors of a lift.

    Particles that travel with the sweep reach a block just before its turn, so a few sweeps serve all. Always
    taking the fullest queue instead reads the field about half as often again, and lets stragglers starve.
    """

    def __init__(self) -> None:
        #: Of the queues that are not empty.
        self.lengths: dict[int, int] = {}
        self._parts: defaultdict[int, deque[ParticleBatch]] = defaultdict(deque)
        self._sense, self._position = 1, -1
        # A heap of block × sense. An entry lapses when its queue empties.
        self._ahead: list[int] = []

    def put(self, block: int, part: ParticleBatch) -> None:
        if block not in self.lengths and block * self._sense >= self._position:
            heapq.heappush(self._ahead, block * self._sense)
        self._parts[block].append(part)
        self.lengths[block] = self.lengths.get(block, 0) + len(part)

    def next_of_sweep(self) -> int | None:
        while self._ahead and self._ahead[0] * self._sense not in self.lengths:
            heapq.heappop(self._ahead)
        if not self._ahead:
            if not self.lengths:
                return None
            self._sense = -self._sense
            self._ahead = sorted(block * self._sense for block in self.lengths)
        self._position = self._ahead[0]
        return self._position * self._sense

    def take(self, block: int, most: int) -> list[ParticleBatch]:
        parts, taken, count = self._parts[block], [], 0
        while parts and count < most:
            part = parts.popleft()
            if len(part) > most - count:
                parts.appendleft(part[most - count :])
            taken.append(part[: most - count])
            count += len(taken[-1])
        self.lengths[block] -= count
        if not parts:
            del self.lengths[block], self._parts[block]
        return taken
