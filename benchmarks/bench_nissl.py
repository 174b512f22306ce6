"""A whole Nissl slide, as a tiled RGB TIFF, through the paper's protocol: no process may pass 1 GiB."""

import argparse
import sys

import numpy as np
import tifffile

import fbdist
from benchmarks.measure import FBDIST, scratch, watch, write_job
from fbdist.geometry.grid import Grid
from fbdist.methods.nissl.godf import angle_between
from fbdist.phantoms.nissl import StainedSection, straight

PIXEL_UM, ANGLE, TIFF_TILE, REPEAT = 0.645, 30, 512, 4


def write_slide(path, shape):
    """White matter all over, which is the most work. One patch of the phantom is repeated."""
    grid = Grid((1, REPEAT * TIFF_TILE, REPEAT * TIFF_TILE), (PIXEL_UM,) * 3)
    grey = StainedSection(grid, straight(ANGLE), unevenness=0).image(grid.box)
    violet = (255 * (grey[..., None] / 255) ** [1.0, 1.3, 0.6]).astype(np.uint8)
    patch = violet.reshape(REPEAT, TIFF_TILE, REPEAT, TIFF_TILE, 3)
    tiles = (patch[j % REPEAT, :, i % REPEAT] for j, i in np.ndindex(*(-(-n // TIFF_TILE) for n in shape)))
    tifffile.imwrite(
        path, tiles, shape=(*shape, 3), dtype="uint8", tile=(TIFF_TILE,) * 2, compression="jpeg", bigtiff=True
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, nargs=2, default=(20000, 17000), metavar=("WIDTH", "HEIGHT"))
parser.add_argument("--workers", type=int, default=2)
arguments = parser.parse_args()
width, height = arguments.size
with scratch() as folder:
    write_slide(folder / "slide.tif", (height, width))
    job = write_job(
        folder / "nissl.yaml",
        input={"path": "slide.tif", "voxel_size": f"{PIXEL_UM} um"},
        orientation={"method": "nissl"},
        fod={"cell": "200 um"},
        tracking={"seeds": {"spacing": "200 um"}, "step": "2 um", "max_angle": 60},
    )
    usage = watch([*FBDIST, "run", job, "--workers", arguments.workers])
    result = fbdist.open_result(folder / "nissl")
    errors = angle_between(result.maps["peak_angle"][0], ANGLE)
    print(f"{width:,} × {height:,} pixels: {usage.seconds:.0f} s, {len(result.streamlines):,} streamlines")
    print(f"{np.isfinite(errors).sum():,} tiles, with a median error of {np.nanmedian(errors):.2f}°")
met = max(usage.peaks.values()) <= 2**30
peaks = ", ".join(f"{role} {peak / 2**20:,.0f} MiB" for role, peak in usage.peaks.items())
print(f"Peak memory: {peaks} (target 1 GiB: {'met' if met else 'MISSED'})")
sys.exit(not met)
