"""A tiny job of every kind, with all their scans in one folder."""

import runpy
from pathlib import Path

import numpy as np
import tifffile

from support import save_zarr, texture
from support.run import SECTIONS, small_scan

_PINNING = runpy.run_path(Path(__file__).parents[2] / "scripts/pin-release")
_PINNED = _PINNING["JOBS"]
_LINES = {"tracking": {"seeds": {"count": 60}, "max_length": "10 vox"}, "fod": {"cell": "8 vox", "lmax": 2}}
_TENSOR = {"sigma": "1 vox", "rho": "2 vox"}
_TILES = [{"path": f"scans/tile{n}.tif", "offset": {"x": f"{22 * n} um"}} for n in range(2)]
_KINDS = {
    "tensor": SECTIONS | {"input": {"path": "scans/small.tif", "voxel_size": "1 um"}},
    "sparse": _LINES
    | {
        "input": {"path": "scans/small.zarr", "voxel_size": "1 um"},
        "orientation": {"sigma": "1 vox", "rho": "4 vox", "stride": "auto"},
        "mask": {"min_intensity": "20%", "box": {"x": ["0 vox", "40 vox"]}},
    },
    "stitching": _LINES | {"input": {"tiles": _TILES, "voxel_size": "1 um"}, "orientation": _TENSOR},
    "ridge": _LINES
    | {"input": {"path": "scans/axons.tif", "voxel_size": "1 um"}, "orientation": {"method": "ridge"}},
    "field": _LINES
    | {
        "input": {"fields": [{"angle": "scans/normal_orientation.tif"}], "voxel_size": "10 um"},
        "orientation": {"method": "field"},
    },
    "nissl": _PINNED["nissl"] | {"execution": {"block": 128}},
    "psoct": _PINNED["psoct"],
    "analysis": _PINNED["tensor"] | {"execution": {"block": 40}},
    "dmri": _PINNED["dmri"] | {"execution": {"block": 40}},
}
JOBS = {
    name: {"execution": {"block": 24}} | job | {"exports": ["tck"], "pyramids": False, "output": name}
    for name, job in _KINDS.items()
}


def write_scans(folder):
    """Into `scans/`, where the jobs look."""
    (scans := folder / "scans").mkdir()
    _PINNING["write_scans"](scans)
    tifffile.imwrite(scans / "small.tif", small_scan())
    save_zarr(scans / "small.zarr", small_scan(), 24)
    for n in range(2):
        tifffile.imwrite(scans / f"tile{n}.tif", texture((12, 24, 60))[:, :, 24 * n : 24 * n + 36])
    z, y, _ = np.indices((16, 24, 40))
    axons = sum(100 * np.exp(-((z - 8) ** 2 + (y - at) ** 2) / 4) for at in (6, 17))
    tifffile.imwrite(scans / "axons.tif", (axons + texture(z.shape) / 50).astype(np.float32))
