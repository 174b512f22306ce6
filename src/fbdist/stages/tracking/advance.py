"""Moving particles through one block."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box
from fbdist.geometry.tiling import Tiling
from fbdist.methods.tracking.particles import (
    SEGMENT,
    End,
    Particles,
    Segments,
    Tracker,
    grouped_by_block,
    joined,
)
from fbdist.methods.tracking.stitching import repacked
from fbdist.stages.tracking.bricks import Bricks
from fbdist.stages.tracking.messages import Advance, HandOver, News
from fbdist.storage.segments import SegmentStore, Share
from fbdist.storage.streamlines import BATCH_SEEDS
from fbdist.storage.tally import Tally

ENDED = "ends by "


def advance(
    task: Advance, blocks: Tiling, bricks: Bricks, tracker: Tracker, most_points: int, store: SegmentStore
) -> HandOver:
    """Particles that are still in the block when `most_points` are laid are handed back with the rest."""
    points = np.empty((most_points, 3), np.int32)
    particles, segments = _cross(task.particles, blocks[task.block], bricks, tracker, points)
    segments = segments[segments["count"] > 0]
    segments = segments.take(np.argsort(segments["id"], kind="stable"))
    if len(segments):
        store.write(task.file, segments, repacked(segments, points))
    going = particles["end"] == End.RUNNING
    waiting = grouped_by_block(particles.compress(going), blocks.block, blocks.counts)
    return HandOver(waiting, _news(particles.compress(~going), segments, task.file))


def _cross(
    particles: Particles, block: Box, bricks: Bricks, tracker: Tracker, points: NDArray[np.int32]
) -> tuple[Particles, Segments]:
    """Pass particles from brick to brick until all have ended or left the block, or `points` is full."""
    finished, segments, used = [], [], 0
    while len(particles) and used < len(points):
        groups = dict(grouped_by_block(particles, bricks.tiling.block, bricks.tiling.counts))
        for number, field in bricks.each(list(groups)):
            segments.append(np.zeros(len(groups[number]), SEGMENT))
            box, field_box = bricks.tiling[number], bricks.field_box(number)
            used = tracker.advance(groups[number], box, field, field_box, points, used, segments[-1])
            if used == len(points):
                break
        particles = joined(list(groups.values()))
        stays = particles["end"] == End.RUNNING
        for axis, start, stop in zip("kji", block.start, block.stop, strict=True):
            stays &= (particles[axis] >= start) & (particles[axis] < stop)
        finished.append(particles.compress(~stays))
        particles = particles.compress(stays)
    return joined([*finished, particles]), joined(segments)


def _news(ended: Particles, segments: Segments, file: str) -> dict[int, News]:
    tallies: defaultdict[int, Tally] = defaultdict(dict)
    codes, counts = np.unique(ended["id"] // (2 * BATCH_SEEDS) * 256 + ended["end"], return_counts=True)
    for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
        tallies[code // 256][ENDED + End(code % 256).name.lower()] = count
    batches, firsts, counts = np.unique(
        segments["id"] // (2 * BATCH_SEEDS), return_index=True, return_counts=True
    )
    shares = {
        batch: Share(file, first, first + count, len(segments))
        for batch, first, count in zip(batches.tolist(), firsts.tolist(), counts.tolist(), strict=True)
    }
    return {
        batch: News(-sum(tallies[batch].values()), shares.get(batch), tallies[batch])
        for batch in tallies.keys() | shares.keys()
    }
