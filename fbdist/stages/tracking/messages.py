"""What the coordinator and the workers tell each other while tracking. No point is among it."""

from typing import NamedTuple

from fbdist.methods.tracking.particles import Particles
from fbdist.storage.segments import Share, StoredParticles
from fbdist.storage.tally import Tally

#: A few particles travel in the message itself, and many through the store.
ParticleBatch = Particles | StoredParticles


class Launch(NamedTuple):
    """Make the particles of a batch of seeds."""

    batch: int
    file: str


class Advance(NamedTuple):
    """Move particles through their block, and write their segments to files whose names start with `file`."""

    particles_by_block: dict[int, list[ParticleBatch]]
    file: str


class Stitch(NamedTuple):
    """Join a batch's segments into streamlines, and then delete files that no batch needs any more."""

    batch: int
    shares: list[Share]
    tally: Tally
    spent_files: list[str]


class BatchUpdate(NamedTuple):
    """What a task did for one batch."""

    #: Particles launched, less particles ended.
    change: int
    shares: list[Share]
    tally: Tally


class HandOver(NamedTuple):
    """The answer to `Launch` and `Advance`."""

    #: The particles that go on, by the block that they need next.
    waiting: list[tuple[int, ParticleBatch]]
    updates: dict[int, BatchUpdate]
