"""What the coordinator and the workers tell each other while tracking. No point is among it."""

from typing import NamedTuple

from fbdist.methods.tracking.particles import Particles
from fbdist.storage.segments import Share
from fbdist.storage.tally import Tally


class Launch(NamedTuple):
    """Make the particles of a batch of seeds."""

    batch: int


class Advance(NamedTuple):
    """Move particles through a block, and write their segments to `file`."""

    block: int
    particles: Particles
    file: str


class Stitch(NamedTuple):
    """Join a batch's segments into streamlines, and then delete files that no batch needs any more."""

    batch: int
    shares: list[Share]
    tally: Tally
    spent_files: list[str]


class News(NamedTuple):
    """What a task did for one batch."""

    #: Particles launched, less particles ended.
    change: int
    share: Share | None
    tally: Tally


class HandOver(NamedTuple):
    """The answer to `Launch` and `Advance`."""

    #: The particles that go on, by the block that they need next.
    waiting: list[tuple[int, Particles]]
    news: dict[int, News]
