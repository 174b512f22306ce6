"""The 2D tensor kernel against `structure-tensor`, on one core, at ρ = 15 pixels."""

import argparse

import numpy as np
from structure_tensor import eig_special_2d, structure_tensor_2d

import fbdist
from benchmarks.measure import cores, paired, report

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=2048, help="pixels per side")
size = parser.parse_args().size
image = np.random.default_rng(0).random((size, size), np.float32)
with cores(1):
    ours, peer = paired(
        lambda: fbdist.orientation(image, 1, 15), lambda: eig_special_2d(structure_tensor_2d(image, 1, 15))
    )
rates = f"{image.size / ours / 1e6:.1f} against {image.size / peer / 1e6:.1f} Mpixel/s"
report(f"2D tensor of {size}², over structure-tensor", peer / ours, 10, rates)
