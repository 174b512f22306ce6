"""The frame of an uncompressed OME-TIFF, which Fiji opens at its true scale."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from fbdist.geometry.grid import Grid


def start_ome_tiff(
    path: Path, name: str, grid: Grid, dtype: np.dtype[Any], channels: list[str], rgb: bool
) -> int:
    """Write all but the voxels, (z, channel, y, x) or with `rgb` (z, y, x, 3). Gives their offset."""
    (depth, rows, columns), count = grid.shape, max(1, len(channels))
    places = {"Z": np.repeat(grid.centres_um(grid.box)[0], count).tolist()}
    places |= {axis: [grid.origin_um["ZYX".index(axis)]] * depth * count for axis in "YX"}
    metadata: dict[str, Any] = {"axes": "ZYXS" if rgb else "ZCYX", "Name": name, "Plane": {}}
    for axis, side in zip("ZYX", grid.voxel_um, strict=True):
        metadata |= {f"PhysicalSize{axis}": side, f"PhysicalSize{axis}Unit": "µm"}
        metadata["Plane"] |= {f"Position{axis}": places[axis], f"Position{axis}Unit": ["µm"] * depth * count}
    metadata["Channel"] = {"Name": channels or [name]}
    shape = (depth, rows, columns, 3) if rgb else (depth, count, rows, columns)
    found = tifffile.imwrite(
        path,
        shape=shape,
        dtype=dtype,
        ome=True,
        bigtiff=bool(np.prod(shape, dtype=float) * dtype.itemsize > 2**31),
        photometric="rgb" if rgb else "minisblack",
        metadata=metadata,
        resolution=(1e4 / grid.voxel_um[2], 1e4 / grid.voxel_um[1]),
        resolutionunit="centimeter",
        returnoffset=True,
    )
    assert found
    return found[0]
