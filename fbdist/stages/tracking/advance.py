"""Moving particles through one block."""

import uuid
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box
from fbdist.geometry.bundle import offsets_of
from fbdist.geometry.tiling import Tiling
from fbdist.methods.tracking.particles import (
    PARTICLE,
    SEGMENT,
    End,
    Particles,
    Segments,
    Tracker,
    grouped_by_block,
    joined,
)
from fbdist.methods.tracking.stitching import repacked
from fbdist.stages.sources import FieldCache
from fbdist.stages.tracking.messages import Advance, BatchUpdate, HandOver, ParticleBatch
from fbdist.storage.segments import SegmentStore, Share, StoredParticles
from fbdist.storage.streamlines import BATCH_SEEDS

#: The most particles that a task returns in its answer.
MOST_CARRIED = 512
_MOST_FILES = 32


def advance(
    task: Advance, blocks: Tiling, bricks: FieldCache, tracker: Tracker, most_points: int, store: SegmentStore
) -> HandOver:
    """Each `most_points` make a file. Particles still in their block after `_MOST_FILES` are handed back."""
    points, shares = np.empty((most_points, 3), np.int32), defaultdict[int, list[Share]](list)
    finished = []
    for block, parts in task.particles_by_block.items():
        inside = _gathered(parts, store)
        for _ in range(_MOST_FILES):
            inside, others, segments = _cross(inside, blocks[block], bricks, tracker, points)
            finished.append(others)
            for batch, share in _store_segments(segments, points, store, _attempt_name(task.file)):
                shares[batch].append(share)
            if not len(inside):
                break
        finished.append(inside)
    particles = joined(finished)
    going = particles["end"] == End.RUNNING
    ended = Counter((particles["id"][~going] // (2 * BATCH_SEEDS)).tolist())
    updates = {batch: BatchUpdate(-ended[batch], shares[batch], {}) for batch in ended.keys() | shares.keys()}
    return hand_over(particles.compress(going), blocks, store, task.file, updates)


def hand_over(
    particles: Particles, blocks: Tiling, store: SegmentStore, file: str, updates: dict[int, BatchUpdate]
) -> HandOver:
    """Sort running particles by block. Many go through the store, which spares the coordinator."""
    groups = grouped_by_block(particles, blocks.block, blocks.counts)
    if len(particles) <= MOST_CARRIED:
        return HandOver(list(groups), updates)
    file, offsets = _attempt_name(file), offsets_of(np.array([len(group) for _, group in groups])).tolist()
    store.write(file, *(group for _, group in groups))
    return HandOver(
        [(block, StoredParticles(file, *offsets[n : n + 2])) for n, (block, _) in enumerate(groups)], updates
    )


def _gathered(parts: list[ParticleBatch], store: SegmentStore) -> Particles:
    stored = [part for part in parts if isinstance(part, StoredParticles)]
    carried = [part for part in parts if not isinstance(part, StoredParticles)]
    return joined([*carried, *store.read_particles(stored, PARTICLE)])


def _attempt_name(file: str) -> str:
    """A task and its backup may run at once, and the order of what they write depends on their caches."""
    return f"{file}-{uuid.uuid4().hex[:8]}"


def _cross(
    particles: Particles, block: Box, bricks: FieldCache, tracker: Tracker, points: NDArray[np.int32]
) -> tuple[Particles, Particles, Segments]:
    """Pass particles from brick to brick until all have ended or left the block, or `points` is full.

    Returns those that go on in the block, the others, and the segments.
    """
    finished, segments, used = [], [], 0
    while len(particles) and used < len(points):
        groups = dict(grouped_by_block(particles, bricks.tiling.block, bricks.tiling.counts))
        for number, field in bricks.each(groups):
            segments.append(np.zeros(len(groups[number]), SEGMENT))
            box, field_box = bricks.tiling[number], bricks.field_box(number)
            used = tracker.advance(groups[number], box, field, field_box, points, used, segments[-1])
            segments[-1]["end"], segments[-1]["bridges"] = groups[number]["end"], groups[number]["bridges"]
            if used == len(points):
                break
        particles = joined(list(groups.values()))
        stays = particles["end"] == End.RUNNING
        for axis, start, stop in zip("kji", block.start, block.stop, strict=True):
            stays &= (particles[axis] >= start) & (particles[axis] < stop)
        finished.append(particles.compress(~stays))
        particles = particles.compress(stays)
    return particles, joined(finished), joined(segments)


def _store_segments(
    segments: Segments, points: NDArray[np.int32], store: SegmentStore, file: str
) -> Iterator[tuple[int, Share]]:
    """Write a file, and give each batch's share of it."""
    segments = segments.compress((segments["count"] > 0) | (segments["end"] > 0))
    segments = segments.take(np.argsort(segments["id"], kind="stable"))
    if len(segments):
        store.write(file, segments, repacked(segments, points))
    found = np.unique(segments["id"] // (2 * BATCH_SEEDS), return_index=True, return_counts=True)
    for batch, first, count in np.transpose(found).tolist():
        yield batch, Share(file, first, first + count, len(segments))
