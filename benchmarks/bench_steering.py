"""`preview` against the run that it foretells, and the report's share of that run."""

import argparse
import time

from benchmarks.measure import FBDIST, report, scratch, watch, write_job


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--scan", help="use this scan, of 1 um voxels, and make no phantom")
    given = parser.parse_args()
    with scratch() as folder:
        scan, workers = given.scan or folder / "scan.ome.zarr", ["--workers", str(given.workers)]
        if not given.scan:
            watch([*FBDIST, "phantom", "straight", scan, "--shape", given.side])
        job = write_job(
            folder / "job.yaml",
            input={"path": str(scan), "voxel_size": "1 um"},
            orientation={"sigma": "1 vox", "rho": "4 vox"},
            fod={"cell": "16 vox"},
            tracking={"seeds": {"count": 20_000}},
            exports=["tck"],
        )
        watch([*FBDIST, "plan", job, "--measure"])  # compiles
        preview = watch([*FBDIST, "preview", job]).seconds
        run = watch([*FBDIST, "run", job, *workers]).seconds
        report("run over preview", run / preview, 10, f"{run:.1f} s and {preview:.1f} s")
        print(f"report: {report_seconds(job):.2f} CPU-seconds")


def report_seconds(job):
    from fbdist.job.load import load_job
    from fbdist.pipeline import make_plan
    from fbdist.report.page import NAME, write_report

    plan = make_plan(load_job(job))
    (plan.folder / NAME).delete()
    began = time.process_time()
    write_report(plan, plan.folder.summary())
    return time.process_time() - began


if __name__ == "__main__":
    main()
