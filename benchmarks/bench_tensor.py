"""The 3D tensor and its eigenvectors on one core, beside `structure-tensor`."""

import argparse
import os
import subprocess
import sys

import numba
import numpy as np
import structure_tensor

import fbdist
from benchmarks.measure import cores, paired, report, scratch, seconds
from benchmarks.scans import periodic_fibres
from fbdist.methods import simd
from fbdist.methods.tensor.filters import Scale, radius
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.volume import orient

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+f16c,+sse4.2"}
#: Additions and multiplications in `eigen.solve`, near enough.
EIGEN_FLOPS = 170


def peak_flops():
    @numba.njit
    def chains(count, data):
        a, b, c = simd.load_wide(data, 0), simd.load_wide(data, 1), simd.load_wide(data, 2)
        d, e = simd.load_wide(data, 3), simd.load_wide(data, 4)
        for _ in range(count):
            a, b, c = simd.fma(a, 0.5, 1.0), simd.fma(b, 0.5, 1.0), simd.fma(c, 0.5, 1.0)
            d, e = simd.fma(d, 0.5, 1.0), simd.fma(e, 0.5, 1.0)
        simd.store(data, 0, a + b + c + d + e)

    data, count = simd.aligned_zeros(128), 10**7
    return 2 * 5 * simd.WIDE * count / min(seconds(lambda: chains(count, data)) for _ in range(6))


def flops_per_voxel(sigma, rho):
    """Eight gradient filters, six products and eighteen window filters, with symmetric taps folded."""
    return 8 * (3 * radius(sigma) + 1) + 6 + 18 * (3 * radius(rho) + 1) + EIGEN_FLOPS


def compare(volume, sigma, rho, target):
    def peer():
        with np.errstate(all="ignore"):
            structure_tensor.eig_special_3d(structure_tensor.structure_tensor_3d(volume, sigma, rho))

    ours, theirs = paired(lambda: fbdist.orientation(volume, sigma, rho), peer)
    rate, peak = volume.size / ours, peak_flops()
    share = f"{rate * flops_per_voxel(sigma, rho) / peak:.0%} of a peak of {peak / 1e9:.0f} GFLOP/s"
    detail = f"{rate / 1e6:.1f} against {volume.size / theirs / 1e6:.2f} Mvox/s; {share}"
    report(f"tensor, σ {sigma}, ρ {rho}, {simd.LANES} lanes", theirs / ours, target, detail)


def strides(volume):
    def field(stride):
        return orient(volume, Scale(1, 4), Normalisation(), stride=(stride,) * 3)[:3]

    full, whole = field(1), min(seconds(lambda: field(1)) for _ in range(3))
    for stride in (2, 4):
        took, nearest = min(seconds(lambda s=stride: field(s)) for _ in range(3)), field(stride)
        index = np.minimum((np.arange(len(volume)) + stride // 2) // stride, nearest.shape[1] - 1)
        cosines = np.abs((nearest[np.ix_(range(3), index, index, index)] * full).sum(0))
        median, tail = np.degrees(np.arccos(np.percentile(cosines, [50, 1]).clip(0, 1)))
        detail = f"the nearest direction is off by {median:.2f}° (median), {tail:.2f}° (99th percentile)"
        report(f"stride {stride} against stride 1", whole / took, None, detail)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--brief", action="store_true", help="only σ 1, ρ 4")
    given = parser.parse_args()
    volume = periodic_fibres()[: given.side, : given.side, : given.side].astype(np.float32)
    with cores(1):
        compare(volume, 1, 4, 20 if not given.brief else None)
        if not given.brief:
            compare(volume, 3, 5.5, 15)
            strides(volume)
    if not given.brief and simd.LANES == 16:
        with scratch() as cache:
            again = [sys.executable, "-m", __spec__.name, "--brief", f"--side={given.side}"]
            subprocess.run(again, env=os.environ | AVX2 | {"NUMBA_CACHE_DIR": str(cache)}, check=True)
