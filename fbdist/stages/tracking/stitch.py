"""Joining one batch's segments into streamlines, a bounded number of points at a time."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.bundle import Bundle, offsets_of, runs
from fbdist.methods.tracking import stitching
from fbdist.methods.tracking.loops import closures
from fbdist.methods.tracking.particles import SEGMENT, End, Rules, joined
from fbdist.stages.tracking.messages import Stitch
from fbdist.storage.segments import SegmentStore
from fbdist.storage.streamlines import BATCH_SEEDS, PIECE_POINTS
from fbdist.storage.tally import Tally

ENDED, REJECTED = "ends by ", "rejected by "


def stitched(
    task: Stitch, store: SegmentStore, least_steps: int, rules: Rules, tally: Tally
) -> Iterator[Bundle]:
    """The batch's streamlines that are long enough, in seed order. Counts all else in `tally`."""
    parts, first_seed = store.read_segments(task.shares), task.batch * BATCH_SEEDS
    everything = joined([np.zeros(0, SEGMENT), *parts])
    forward, backward = stitching.half_steps(everything, first_seed, BATCH_SEEDS, rules.most_points - 1)
    steps, last = forward + backward, everything.compress(everything["end"] > 0)
    ends = np.zeros((BATCH_SEEDS, 2), np.int64)
    ends.flat[last["id"] - 2 * first_seed] = last["end"]
    tally[REJECTED + "having no fibre to follow"] = tally["launched"] - int(np.count_nonzero(steps > 0))
    counts, long_enough = np.where(steps >= max(1, least_steps), steps + 1, 0), 0

    for run in runs(np.where(steps > 0, steps + 2, 0), PIECE_POINTS):
        kept = run.start + np.flatnonzero(counts[run])
        if not len(kept):
            continue
        offsets, seed_at = offsets_of(counts[kept]), np.full(BATCH_SEEDS, -1)
        seed_at[kept] = offsets[:-1] + backward[kept]
        ids = 2 * (first_seed + np.array([kept[0], kept[-1] + 1]))
        slices = [part[slice(*np.searchsorted(part["id"], ids))] for part in parts]
        found = [(s, part) for s, part in zip(task.shares, slices, strict=True) if part["count"].any()]
        spans = [(share, int(p["start"][0]), int(p["start"][-1] + p["count"][-1])) for share, p in found]
        out = np.empty((offsets[-1], 3), np.int32)
        for (_, part), points in zip(found, store.read_points(spans), strict=True):
            stitching.place(part, points, first_seed, seed_at, forward, backward, out)
        bundle = Bundle(first_seed + kept, counts[kept], out)
        closed = closures(out, offsets, backward[kept], rules.loop_width, rules.loop_steps)
        if (closed >= 0).any():
            ends[kept] = np.where(closed >= 0, End.LOOP, ends[kept])
            bundle = _cut(bundle, closed)
            bundle = bundle.selected(bundle.counts > least_steps)
        long_enough += len(bundle.counts)
        if len(bundle.counts):
            yield bundle

    tally[REJECTED + "tracking.min_length"] = int(np.count_nonzero(steps > 0)) - long_enough
    tally["loops"] = int(np.count_nonzero(np.any(ends == End.LOOP, 1)))
    tally["bridges"] = int(last["bridges"].sum())
    for end, count in enumerate(np.bincount(ends.ravel()).tolist()):
        if end and count:
            tally[ENDED + End(end).name.lower()] = count


def _cut(bundle: Bundle, closed: NDArray[np.int64]) -> Bundle:
    firsts, stops = np.maximum(closed[:, 1], 0), np.where(closed[:, 0] < 0, bundle.counts, closed[:, 0] + 1)
    lengths = np.stack([firsts, stops - firsts, bundle.counts - stops], 1).ravel()
    keep = np.tile([False, True, False], len(closed)).repeat(lengths)
    return Bundle(bundle.seeds, stops - firsts, bundle.points.compress(keep, 0))
