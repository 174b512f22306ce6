"""A registration, as one stage finds it and later ones read it."""

import io
import json
from dataclasses import dataclass

import numpy as np

from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform, Warp


@dataclass(eq=False)
class StoredTransform(Reopens):
    location: Location

    @handle
    def value(self) -> Transform:
        with np.load(io.BytesIO(self.location.read_bytes())) as arrays:
            if "grid" not in arrays:
                return Transform(arrays["matrix"])
            grid = Grid.from_json(json.loads(arrays["grid"].item()))
            return Transform(arrays["matrix"], Warp(grid, arrays["forward"], arrays["backward"]))

    def write(self, transform: Transform) -> None:
        buffer, matrix, warp = io.BytesIO(), transform.matrix, transform.warp
        if warp is None:
            np.savez(buffer, matrix=matrix)
        else:
            grid = json.dumps(warp.grid.to_json())
            np.savez(buffer, matrix=matrix, grid=grid, forward=warp.forward, backward=warp.backward)
        self.location.write_bytes(buffer.getvalue())
