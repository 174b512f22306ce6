"""Streamlines as precomputed line annotations, by region and level of detail.

Each level halves the cells of the one above. A cell holds a bounded random choice of the streamlines
through it, with fewer points the larger it is, and is made when the client first asks for it.
"""

import functools
import json
import math
import re
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.colours import direction_colour
from fbdist.figures.lines import Segments
from fbdist.figures.pyramid import bounds_um
from fbdist.figures.sampling import StreamlineSample, sample_of, sample_through
from fbdist.storage.streamlines import StreamlineStore

LINE = np.dtype([("start", "<f4", 3), ("end", "<f4", 3), ("colour", "u1", 3), ("padding", "u1")])
_CELL_SEGMENTS, _CELL_LINES, _SEGMENTS_ACROSS = 2**14, 250, 48
_LEAST_CELL_VOXELS, _MOST_LEVELS = 32, 12
_CELL = re.compile(r"(\d{1,2})/(\d{1,4})_(\d{1,4})_(\d{1,4})")
#: An annotation's id is its level, its cell and its row there, as one index into this shape.
_IDS = (_MOST_LEVELS, *[2 ** (_MOST_LEVELS - 1)] * 3, _CELL_SEGMENTS)


class LineSource:
    """Coordinates are x, y, z in µm from the outer corner of the scan."""

    def __init__(self, store: StreamlineStore, flat: bool, levels: int = _MOST_LEVELS) -> None:
        self.store, self._flat, grid = store, flat, store.grid
        self._extent = np.array(grid.extent_um[::-1])
        halvings = math.log2(self._extent.max() / (_LEAST_CELL_VOXELS * grid.vox_um))
        sides = [self._extent.max() / 2**n for n in range(min(levels, 1 + max(0, int(halvings))))]
        self._counts = [np.ceil(self._extent / side - 1e-9).astype(int) for side in sides]
        self._cell = functools.lru_cache(64)(self._make_cell)
        self._few_at_once = threading.Semaphore(2)

    def level_bytes(self) -> list[int]:
        """At most, as a cell may hold fewer."""
        lines, points = self.store.totals.sum(0).tolist()
        each = min(_CELL_SEGMENTS, lines * _SEGMENTS_ACROSS)
        return [min(points, int(counts.prod()) * each) * (LINE.itemsize + 8) for counts in self._counts]

    def keys(self) -> Iterator[str]:
        """But for those of single annotations, which the client asks for only to list one's details."""
        yield "info"
        for level, counts in enumerate(self._counts):
            yield from (f"{level}/{x}_{y}_{z}" for x, y, z in np.ndindex(*counts))

    def get(self, key: str) -> bytes | None:
        if key == "info":
            return json.dumps(self._info()).encode()
        if match := _CELL.fullmatch(key):
            place = tuple(map(int, match.groups()))
            if (lines := self._cell(*place)) is not None:
                ids = np.ravel_multi_index((*place, 0), _IDS) + np.arange(len(lines))
                return len(lines).to_bytes(8, "little") + lines.tobytes() + ids.astype("<u8").tobytes()
        elif (match := re.fullmatch(r"id/(\d{1,18})", key)) and int(match[1]) < math.prod(_IDS):
            *cell, row = map(int, np.unravel_index(int(match[1]), _IDS))
            if (lines := self._cell(*cell)) is not None and row < len(lines):
                return lines[row].tobytes()
        return None

    def _make_cell(self, level: int, *cell: int) -> NDArray[Any] | None:
        if level >= len(self._counts) or (cell >= self._counts[level]).any():
            return None
        store, size = self.store, self._extent / self._counts[level]
        low, corner = size * cell, bounds_um(store.grid)[0][::-1]
        parts, keys, random = [np.zeros(0, LINE)], [np.zeros(0)], np.random.default_rng(0)
        with self._few_at_once:
            box = corner + low, corner + low + size
            for sample in sample_through(store, *box, _CELL_LINES, level) if level else [sample_of(store)]:
                segments = self._within(sample, low, size)
                parts.append(self._lines(segments))
                keys.append(random.random(len(sample.counts))[segments.owners])
        # The client may draw only the first part, so whole streamlines come in random order.
        return np.concatenate(parts)[np.argsort(np.concatenate(keys), kind="stable")[:_CELL_SEGMENTS]]

    def _within(
        self, sample: StreamlineSample, low: NDArray[np.float64], size: NDArray[np.float64]
    ) -> Segments:
        points = np.add(sample.points, np.divide(self.store.grid.voxel_um[::-1], 2), dtype=np.float32)
        segments = Segments.of(points, sample.counts, sample.points_per(size.max() / _SEGMENTS_ACROSS))
        middles = (segments.starts + segments.ends) / 2
        return segments.selected(np.asarray(((middles >= low) & (middles < low + size)).all(1)))

    def _lines(self, segments: Segments) -> NDArray[Any]:
        lines = np.zeros(len(segments.owners), LINE)
        lines["start"], lines["end"] = segments.starts, segments.ends
        lines["colour"] = direction_colour((segments.ends - segments.starts).T, self._flat) * 0.88 + 30
        return lines

    def _info(self) -> dict[str, Any]:
        levels = [
            {
                "key": str(level),
                "grid_shape": counts.tolist(),
                "chunk_size": (self._extent / counts).tolist(),
                "limit": _CELL_SEGMENTS,
            }
            for level, counts in enumerate(self._counts)
        ]
        return {
            "@type": "neuroglancer_annotations_v1",
            "dimensions": {axis: [1e-6, "m"] for axis in "xyz"},
            "lower_bound": [0, 0, 0],
            "upper_bound": self._extent.tolist(),
            "annotation_type": "line",
            "properties": [{"id": "direction", "type": "rgb"}],
            "relationships": [],
            "by_id": {"key": "id"},
            "spatial": levels,
        }
