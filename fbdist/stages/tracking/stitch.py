"""Joining one batch's segments into streamlines, a bounded number of points at a time."""

from collections.abc import Iterator

import numpy as np

from fbdist.geometry.bundle import Bundle, offsets_of, runs
from fbdist.methods.tracking import stitching
from fbdist.methods.tracking.particles import SEGMENT, joined
from fbdist.stages.tracking.messages import Stitch
from fbdist.storage.segments import SegmentStore
from fbdist.storage.streamlines import BATCH_SEEDS, PIECE_POINTS
from fbdist.storage.tally import Tally

REJECTED = "rejected by "


def stitched(
    task: Stitch, store: SegmentStore, least_steps: int, most_steps: int, tally: Tally
) -> Iterator[Bundle]:
    """The batch's streamlines that are long enough, in seed order. Counts the others in `tally`."""
    parts, first_seed = store.read_segments(task.shares), task.batch * BATCH_SEEDS
    everything = joined([np.zeros(0, SEGMENT), *parts])
    forward, backward = stitching.half_steps(everything, first_seed, BATCH_SEEDS, most_steps)
    steps = forward + backward
    tally[REJECTED + "having no fibre to follow"] = tally["launched"] - int(np.count_nonzero(steps > 0))
    tally[REJECTED + "tracking.min_length"] = int(np.count_nonzero((steps > 0) & (steps < least_steps)))
    counts = np.where(steps >= max(1, least_steps), steps + 1, 0)

    for run in runs(np.where(steps > 0, steps + 2, 0), PIECE_POINTS):
        kept = run.start + np.flatnonzero(counts[run])
        if not len(kept):
            continue
        offsets, seed_at = offsets_of(counts[kept]), np.full(BATCH_SEEDS, -1)
        seed_at[kept] = offsets[:-1] + backward[kept]
        ids = 2 * (first_seed + np.array([kept[0], kept[-1] + 1]))
        slices = [part[slice(*np.searchsorted(part["id"], ids))] for part in parts]
        found = [(share, part) for share, part in zip(task.shares, slices, strict=True) if len(part)]
        spans = [(share, int(p["start"][0]), int(p["start"][-1] + p["count"][-1])) for share, p in found]
        out = np.empty((offsets[-1], 3), np.int32)
        for (_, part), points in zip(found, store.read_points(spans), strict=True):
            stitching.place(part, points, first_seed, seed_at, forward, backward, out)
        yield Bundle(first_seed + kept, counts[kept], out)
