"""An image as a precomputed volume, made a chunk at a time from whatever the result stores."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures import colours
from fbdist.figures.pyramid import Pyramid
from fbdist.geometry.box import Box, Shape, three

_CHUNK = re.compile(r"(\d{1,2})/(\d{1,10})-(\d{1,10})_(\d{1,10})-(\d{1,10})_(\d{1,10})-(\d{1,10})")
_KNOWN_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32")


class VolumeSource:
    """Directions are served as colours, and everything else in its own units."""

    def __init__(self, image: Pyramid, flat: bool) -> None:
        self.image, self._flat, encoding = image, flat, image.encoding
        self.channels = 3 if encoding.kind == "axis" else encoding.channels or 1
        if encoding.kind == "axis":
            self._dtype = "uint8"
        elif encoding.kind == "label":
            self._dtype = "uint8" if encoding.dtype == "uint8" else "uint32"
        else:
            self._dtype = (
                encoding.dtype if encoding.unit == 1 and encoding.dtype in _KNOWN_TYPES else "float32"
            )
        side = 16 if encoding.kind == "peaks" else 64
        self._chunk: Shape = (1, 8 * side, 8 * side) if flat or image.grid.shape[0] == 1 else (side,) * 3

    def level_bytes(self) -> list[int]:
        return [v.grid.box.size * self.channels * np.dtype(self._dtype).itemsize for v in self.image.levels]

    def keys(self) -> Iterator[str]:
        yield "info"
        for number, level in enumerate(self.image.levels):
            spans = (
                [f"{start}-{min(start + side, length)}" for start in range(0, length, side)]
                for length, side in zip(level.grid.shape, self._chunk, strict=True)
            )
            yield from (f"{number}/{x}_{y}_{z}" for z, y, x in itertools.product(*spans))

    def get(self, key: str) -> bytes | None:
        if key == "info":
            return json.dumps(self._info()).encode()
        if not (match := _CHUNK.fullmatch(key)) or int(match[1]) >= len(self.image.levels):
            return None
        number, *edges = map(int, match.groups())
        level, box = self.image.levels[number], Box(three(edges[-2::-2]), three(edges[::-2]))
        largest = Box(box.start, box.start).grown(self._chunk).clipped(level.grid.box)
        if not box.size or box.clipped(largest) != box:
            return None
        return self._served(level.read(box)).astype(self._dtype, copy=False).tobytes()

    def _served(self, stored: NDArray[Any]) -> NDArray[Any]:
        encoding = self.image.encoding
        if encoding.kind == "axis":
            return np.moveaxis(colours.direction_colour(stored[:3], self._flat), -1, 0)
        return stored if encoding.unit == 1 else self.image.decoded(stored)

    def _info(self) -> dict[str, Any]:
        scales = [
            {
                "key": str(number),
                "size": level.grid.shape[::-1],
                "resolution": [1000 * side for side in level.grid.voxel_um[::-1]],
                "voxel_offset": [0, 0, 0],
                "chunk_sizes": [self._chunk[::-1]],
                "encoding": "raw",
            }
            for number, level in enumerate(self.image.levels)
        ]
        return {
            "@type": "neuroglancer_multiscale_volume",
            "type": "segmentation" if self.image.encoding.kind == "label" else "image",
            "data_type": self._dtype,
            "num_channels": self.channels,
            "scales": scales,
        }
