"""FACT beside MRtrix3's `tckgen`: the kernel alone, and the whole way through the store to a TCK."""

import argparse
import json
import os
import subprocess

import nibabel
import numpy as np

import fbdist
from benchmarks.measure import FBDIST, cores, report, scratch, seconds, watch, write_job
from benchmarks.scans import write_scan
from fbdist.files.location import Location
from fbdist.methods.tracking.fact import Fact
from fbdist.methods.tracking.particles import SEGMENT, launch, rules_for
from fbdist.stages.tracking.advance import _cross
from fbdist.stages.tracking.bricks import Bricks
from fbdist.stages.tracking.fields import StoredField
from fbdist.storage.layer import Layer

RULES = ["-algorithm", "FACT", "-step", "0.5", "-angle", "35", "-minlength", "0", "-maxlength", "5000"]


def save_for_peer(folder, result):
    """The same directions, in voxels of 1 mm."""
    vectors = np.empty((3, *result.directions.shape[:3]), np.float32)
    for z in range(0, vectors.shape[1], 64):
        vectors[:, z : z + 64] = np.moveaxis(result.directions[z : z + 64], -1, 0)
    nibabel.Nifti1Image(vectors.T, np.eye(4)).to_filename(folder / "peaks.nii")


def tckgen(folder, side, seeds, threads):
    """Seconds and points. A sphere spares it the reading of a seed image."""
    sphere, target = ",".join([str(side / 2)] * 3 + [str(side / 2 - 1)]), folder / "peer.tck"
    command = ["tckgen", "-quiet", "-force", folder / "peaks.nii", target, *RULES, "-seed_sphere", sphere]
    command += ["-seed_direction", "1,0,1", "-seeds", seeds, "-select", 0, "-nthreads", threads]
    took = seconds(lambda: subprocess.run([*map(str, command)], check=True))
    points = target.stat().st_size // 12 - seeds
    target.unlink()
    return took, points


def kernel_alone(folder, side, seeds=64_000, rounds=3):
    """In memory: chunk by chunk, as a run calls it, and on the whole field as one array, as no run does."""
    layer = Layer.open(Location.parse(folder / "job/directions.ome.zarr"))
    grid, points = layer.grid, np.ones((3 * side * seeds, 3), np.int32)
    field, fact = layer.read(grid.box).copy(), Fact(rules_for(grid, grid, 0.5, 35, 10**4))
    bricks = Bricks(StoredField(layer, side), fact, 4 * field.nbytes)
    places = np.random.default_rng(0).uniform(0, side - 1, (seeds, 3))

    def in_chunks(particles):
        return _cross(particles, grid.box, bricks, fact, points)[2]["count"].sum()

    def in_one_array(particles):
        return fact.advance(particles, grid.box, field, grid.box, points, 0, np.zeros(2 * seeds, SEGMENT))

    def rate_of(way):
        particles, laid = launch(np.arange(seeds), places), []
        took = seconds(lambda: laid.append(way(particles)))
        return laid[0] / took

    def rate_of_peer():
        """Less its loading of the field, which takes seconds and varies."""
        loading = min(tckgen(folder, side, 1, 0)[0] for _ in range(2))
        took, count = tckgen(folder, side, seeds, 0)
        return count / (took - loading)

    with cores(1):
        rate_of(in_chunks)  # fills the cache of chunks
        rates = [(rate_of(in_chunks), rate_of(in_one_array), rate_of_peer()) for _ in range(rounds)]
    *ours, other = np.median(rates, axis=0)
    for how, rate in zip(("in chunks", "in one array"), ours, strict=True):
        report(
            f"FACT kernel, {how}", rate / other, 3, f"{rate / 1e6:.1f} against {other / 1e6:.2f} M steps/s"
        )


def whole_way(folder, job, side, points):
    seeds = int(points / (1.8 * side))
    tracking = ["--set", f"tracking.seeds.count={seeds}", "--set", "exports=[tck]"]
    os.sync()
    with cores(2):
        usage = watch([*FBDIST, "run", job, "--workers", 2, *tracking])
        stages = json.loads((folder / "job/run.json").read_text())["stages"]
        laid = stages["tracking"]["counts"]["points"]
        (folder / "job/exports/streamlines.tck").unlink()
        per_seed = tckgen(folder, side, 10_000, 2)[1] / 10_000
        took, peer_laid = tckgen(folder, side, int(laid / per_seed), 2)
    detail = (
        f"{laid / 1e6:.0f} M points in {usage.seconds:.1f} s (tracking {stages['tracking']['seconds']:.1f}, "
        f"export {stages['export_tck']['seconds']:.1f}) against {peer_laid / 1e6:.0f} M in {took:.1f} s"
    )
    report("FACT through 64 blocks to a TCK", laid / usage.seconds / (peer_laid / took), 1, detail)


def bytes_read(job, side):
    """In one process, where the cache can be watched. Seeds lie everywhere, so the whole field is crossed."""
    caches, build, field_bytes = [], Bricks.__init__, 6 * side**3

    def watched(self, layer, tracker, most_bytes):
        build(self, layer, tracker, field_bytes // 5)  # half of it is for the cache
        caches.append(self)

    Bricks.__init__ = watched
    fbdist.run(job, workers=0, overrides={"tracking.seeds.count": 100_000})
    Bricks.__init__ = build
    report("bytes read over bytes crossed (at most 3×)", sum(c.bytes_read for c in caches) / field_bytes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--points", type=float, default=5.1e8, help="0 leaves out the whole way")
    given = parser.parse_args()
    with scratch() as folder:
        scan = write_scan(folder / "scan.zarr", (given.side,) * 3)
        job = write_job(folder / "job.yaml", input=scan, pyramids=False, execution={"block": given.side // 4})
        warm_up = {"tracking.seeds.count": 10, "exports": ["tck"]}
        save_for_peer(folder, fbdist.run(job, workers=0, overrides=warm_up))
        kernel_alone(folder, given.side)
        bytes_read(job, given.side)
        if given.points:
            whole_way(folder, job, given.side, given.points)
