"""`plan --measure` against the run that it foretells, stage by stage, at two sizes a hundredfold apart."""

import argparse
import json
import shutil
import subprocess

from benchmarks.measure import FBDIST, report, scratch, watch, write_job
from benchmarks.scans import periodic_fibres, write_scan

#: A briefer stage is shown, but not judged.
LEAST_SECONDS = 0.25


def compare(what, foretold, real, is_judged=True):
    verdict = ("met" if abs(foretold / real - 1) <= 0.3 else "MISSED 30%") * is_judged
    report(f"  {what}", foretold / real, detail=f"{foretold:.3g} for {real:.3g}  {verdict}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[256, 1200])
    parser.add_argument("--workers", default="0")
    given = parser.parse_args()
    with scratch() as folder:
        cube = periodic_fibres()
        for side in given.sides:
            job = write_job(
                folder / "job.yaml",
                input=write_scan(folder / f"{side}.ome.zarr", (side,) * 3, cube, noise=True),
                orientation={"sigma": "1 vox", "rho": "4 vox", "stride": "auto"},
                fod={"cell": "16 vox"},
                tracking={"seeds": {"count": 20_000}, "step": "1 vox"},
                analysis={"peaks": True, "measures": True},
                exports=["nifti", "tck"],
            )
            # First, as it also compiles the kernels.
            command = [*FBDIST, "plan", job, "--measure", "--json", "--workers", given.workers]
            forecast = json.loads(subprocess.check_output(command))["forecast"]
            took = watch([*FBDIST, "run", job, "--workers", given.workers]).seconds
            stored = sum(path.stat().st_size for path in (folder / "job").rglob("*") if path.is_file())
            print(f"{side}³, forecast over real")
            for name, stage in json.loads((folder / "job/run.json").read_text())["stages"].items():
                foretold = forecast["stages"].get(name, {}).get("seconds", 0)
                if (longest := max(foretold, stage["seconds"])) > LEAST_SECONDS / 4:
                    compare(name, foretold, stage["seconds"], longest > LEAST_SECONDS)
            compare("the whole time", forecast["seconds"], took)
            compare("the bytes stored", forecast["storage_bytes"], stored)
            shutil.rmtree(folder / "job")
