"""`preview` and `plan --measure` against the run that they foretell, and the report's share of that run."""

import argparse
import json
import subprocess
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
        # First, as it also compiles the kernels that the others use.
        printed = subprocess.check_output([*FBDIST, "plan", job, "--measure", "--json", *workers])
        forecast = json.loads(printed)["forecast"]
        preview = watch([*FBDIST, "preview", job]).seconds
        run = watch([*FBDIST, "run", job, *workers]).seconds
        stored = sum(path.stat().st_size for path in (folder / "job").rglob("*") if path.is_file())

        report("run over preview", run / preview, 10, f"{run:.1f} s and {preview:.1f} s")
        for what, ratio in (
            ("time", forecast["seconds"] / run),
            ("storage", forecast["storage_bytes"] / stored),
        ):
            report(
                f"forecast over real {what}", ratio, detail="met" if abs(ratio - 1) <= 0.3 else "MISSED 30%"
            )
        for name, stage in json.loads((folder / "job/run.json").read_text())["stages"].items():
            foretold = forecast["stages"].get(name, {}).get("seconds", 0)
            print(f"  {name}: forecast {foretold:.1f} s, real {stage['seconds']:.1f} s")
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
