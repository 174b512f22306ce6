"""The robustness experiments of Schurr and Mezer 2021, repeated on the phantom's white matter.

As in the paper, an error is the angle between a tile's peak in the degraded image and in the original.
Each image goes through a whole job. Prints a Markdown table.
"""

import argparse
from dataclasses import replace

import numpy as np
import zarr
from scipy import ndimage

import fbdist
from benchmarks.measure import scratch, write_job
from fbdist.geometry.grid import Grid
from fbdist.methods.binning import cell_means
from fbdist.methods.nissl.godf import angle_between
from fbdist.phantoms.nissl import WHITE, StainedSection, Truth

#: The paper's pixel. A tile is 206 µm, so that it is whole pixels at every downsampling.
PIXEL_UM, TILE = 0.645, 320
#: The paper's median errors from its Tables S1 and S2 and Figs. S13 to S15.
DOWNSAMPLING = {2: "5°", 4: "10°", 8: "15°", 16: "20°", 32: "31°"}
#: Noise was tried on one tile of the corpus callosum, and on a whole slice.
NOISE = {
    0.05: ("3° in a tile, 8° over a slice", "7° in a tile, 10° over a slice"),
    0.2: ("21° over a slice", "12° over a slice"),
    0.5: ("19° in a tile", "7° in a tile"),
    1.0: ("30° in a tile", "10° in a tile"),
}
PALE = dict.fromkeys((0.1, 0.3, 0.5), "at most 3°")


def arcs(x, y):
    angle = np.degrees(np.arctan2(600 - x, 2000 - y)) % 180
    return Truth(np.full(angle.shape, WHITE), angle, np.full(angle.shape, np.nan))


def peaks(image, factor=1, **orientation):
    with scratch() as folder:
        zarr.create_array(folder / "scan.zarr", data=image.astype(np.float32)[None])
        job = write_job(
            folder / "out.yaml",
            input={"path": "scan.zarr", "voxel_size": f"{PIXEL_UM * factor} um"},
            orientation={
                "method": "nissl",
                "cells": "dark",
                "tissue": "all",
                "white_matter": "all",
                **orientation,
            },
            fod={"cell": f"{TILE // factor} vox"},
            pyramids=False,
        )
        return fbdist.run(job, workers=0).maps["peak_angle"][0]


def experiments(section):
    """The name, the paper's error and the peaks of each."""
    image, random = section.image(section.grid.box), np.random.default_rng(0)
    for factor, paper in DOWNSAMPLING.items():
        name = f"Downsampled by {factor}, to {PIXEL_UM * factor:.1f} µm"
        yield name, paper, peaks(cell_means(image, (factor, factor)), factor)
    for variance, (raw, denoised) in NOISE.items():
        noisy = (image / 255 + random.normal(0, variance**0.5, image.shape)).clip(0, 1)
        yield f"Noise of variance {variance:g}", raw, peaks(noisy)
        if variance == min(NOISE):
            yield "The same, with σ held at zero", raw, peaks(noisy, sigma="0 um")
        yield "The same, after a Gaussian of 2 pixels", denoised, peaks(ndimage.gaussian_filter(noisy, 2))
    for share, paper in PALE.items():
        pale = replace(section, pale_share=share).image(section.grid.box)
        yield f"{share:.0%} of cells lightly stained", paper, peaks(pale)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=7, help="tiles per side")
side = TILE * parser.parse_args().size
section = StainedSection(Grid((1, side, side), (PIXEL_UM,) * 3), arcs)
original = peaks(section.image(section.grid.box))
print(f"| Experiment | Phantom, median ± MAD of {original.size} tiles | Paper, human tissue |\n|---|---|---|")
for name, paper, found in experiments(section):
    errors = np.nan_to_num(angle_between(found, original), nan=90)
    median = np.median(errors)
    print(f"| {name} | {median:.1f}° ± {np.median(np.abs(errors - median)):.1f}° | {paper} |", flush=True)
