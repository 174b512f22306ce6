"""The 3D tensor and its eigenvectors on one core, beside `structure-tensor`; and a run beside the release."""

import argparse
import functools
import os
import statistics
import subprocess
import sys

import numba
import numpy as np
import structure_tensor

import fbdist
from benchmarks.measure import cores, paired, release_in, report, scratch, seconds, stage_seconds, write_job
from benchmarks.scans import PERIOD, periodic_fibres, write_scan
from fbdist.methods import simd
from fbdist.methods.tensor.filters import radius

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


def by_the_peer(volume, sigma, rho):
    with np.errstate(all="ignore"):
        structure_tensor.eig_special_3d(structure_tensor.structure_tensor_3d(volume, sigma, rho))


def compare(volume, sigma, rho, target):
    ours, theirs = paired(
        lambda: fbdist.orientation(volume, sigma, rho), lambda: by_the_peer(volume, sigma, rho)
    )
    rate, peak = volume.size / ours, peak_flops()
    share = f"{rate * flops_per_voxel(sigma, rho) / peak:.0%} of a peak of {peak / 1e9:.0f} GFLOP/s"
    detail = f"{rate / 1e6:.1f} against {volume.size / theirs / 1e6:.2f} Mvox/s; {share}"
    report(f"tensor, σ {sigma}, ρ {rho}, {simd.LANES} lanes", theirs / ours, target, detail)


def sparse(volume, sigma, rho, target):
    """The peer takes 70 bytes a voxel, so it is timed on at most 256³ of them."""
    part = volume[:PERIOD, :PERIOD, :PERIOD].astype(np.float32)
    fbdist.orientation(volume[:64, :64, :64], sigma, rho, stride="auto")
    theirs = seconds(lambda: by_the_peer(part, sigma, rho)) / part.size
    for given in (volume, volume.astype(np.float32)):
        took = [seconds(lambda v=given: fbdist.orientation(v, sigma, rho, stride="auto")) for _ in range(3)]
        ours = statistics.median(took) / volume.size
        detail = f"{ours * 1e9:.1f} against {theirs * 1e9:.0f} ns a voxel"
        report(f"stride auto, σ {sigma}, ρ {rho}, {given.dtype}", theirs / ours, target, detail)


def ignoring(volume):
    holes = volume > np.quantile(volume[0], 0.99)
    for stride in (1, "auto"):
        run = functools.partial(fbdist.orientation, volume, stride=stride)
        took, plain = paired(functools.partial(run, ignore=holes), run)
        report(f"the kernel's time with a region ignored, stride {stride}", took / plain)


def whole_run(side):
    """Trinkle's scales, from an LZ4 Zarr to FODs. A small scan first compiles each side's kernels."""
    scales, cube = {"sigma": "6.4 vox", "rho": "5.55 vox"}, periodic_fibres()
    with scratch() as folder:
        scans, took = [write_scan(folder / f"{n}.zarr", (n,) * 3, cube) for n in (80, side)], []
        for more, environment in (({"stride": "auto"}, None), ({}, release_in(folder))):
            for scan in scans:
                job = write_job(
                    folder / "job.yaml", input=scan, orientation=scales | more, fod={"cell": "32 vox"}
                )
                last = stage_seconds(job, environment) / side**3
            took.append(last)
    detail = f"{took[0] * 1e9:.1f} against {took[1] * 1e9:.0f} ns a voxel"
    report(f"{side}³ to FODs at σ 6.4, ρ 5.55, against the release", took[1] / took[0], 10, detail)


if __name__ == "__main__":
    parts = ["dense", "sparse", "ignore", "run"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512, help="the dense kernel takes at most 256")
    parser.add_argument("--run-sides", type=int, nargs="+", default=[512, 1024])
    parser.add_argument("--only", nargs="+", choices=[*parts, "avx2", "brief"], default=parts)
    given = parser.parse_args()
    side = given.side
    scan = np.pad(periodic_fibres(), (0, max(0, side - PERIOD)), "wrap")[:side, :side, :side].copy()
    volume = scan[:PERIOD, :PERIOD, :PERIOD].astype(np.float32)
    with cores(1):
        if "brief" in given.only:
            compare(volume, 1, 4, None)
        if "dense" in given.only:
            compare(volume, 1, 4, 20)
            compare(volume, 3, 5.5, 15)
        if "sparse" in given.only:
            sparse(scan, 6.4, 5.55, 200)
            sparse(scan, 1, 4, 40)
        if "ignore" in given.only:
            ignoring(volume)
        if "run" in given.only:
            for run_side in given.run_sides:
                whole_run(run_side)
    if "avx2" in given.only and simd.LANES == 16:
        with scratch() as cache:
            again = [sys.executable, "-m", __spec__.name, "--only", "brief", "sparse", f"--side={side}"]
            subprocess.run(again, env=os.environ | AVX2 | {"NUMBA_CACHE_DIR": str(cache)}, check=True)
