"""The job that `init` writes against plain FACT, on the thalamocortical micro-CT slice of Prasad et al. 2020.

It needs `FBDIST_SAMPLES` to name a folder that holds `thalamocortical-micro-ct/slice_309.png`.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml
from PIL import Image
from scipy import ndimage

import fbdist
from benchmarks.measure import FBDIST, report, scratch

#: Below the first grey lies the background, and below the second cells and vessels too.
BLACK, DARK = 32, 100
PIXEL_UM = 1.17
#: The middle of the external capsule as rows and columns, model-labelled from the picture, and half its
#: width.
CAPSULE, HALF_WIDTH = ((173, 330, 559, 773, 987, 1273), (4260, 4286, 4326, 4357, 4364, 4354)), 55
ROWS = (200, 1250)
#: A point is in a loop if its streamline came within so many pixels of it, so much path earlier.
NEAR, EARLIER = 4, 40


def capsule_of(image):
    """Its middle column in each row."""
    return np.interp(np.arange(len(image)), *CAPSULE)


def pixels_of(result):
    """Each streamline as x, y, with a point for every pixel of path."""
    for line in result.streamlines:
        line = line[:, :2] / PIXEL_UM
        path = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]
        yield np.column_stack([np.interp(np.arange(0, path[-1] + 1e-6), path, axis) for axis in line.T])


def reach(line, middle):
    """The most rows that it covers without leaving the capsule."""
    inside = np.abs(line[:, 0] - np.interp(line[:, 1], np.arange(len(middle)), middle)) <= HALF_WIDTH
    return max((np.ptp(line[run[0], 1]) for run in ndimage.find_objects(ndimage.label(inside)[0])), default=0)


def astray(line, outside):
    """Which points lie in the background, and which in a loop."""
    x, y = np.rint(line).astype(int).clip(0, np.subtract(outside.shape[::-1], 1)).T
    _, first, square = np.unique(x // NEAR * 2**20 + y // NEAR, return_index=True, return_inverse=True)
    return outside[y, x], np.arange(len(line)) - first[square] > EARLIER


def measure(folder, name, job, image):
    middle, rows = capsule_of(image), np.arange(*ROWS, 10)
    seeds = [(middle[y] + across, y, 0) for y in rows for across in (-25, 0, 25)]
    np.savetxt(folder / "seeds.csv", PIXEL_UM * np.array(seeds), delimiter=",")
    path, lines = folder / f"{name}.yaml", {}
    for kind, given in (("capsule", {"points": "seeds.csv"}), ("all", {"count": 1500})):
        tracking = job["tracking"] | {"seeds": given}
        path.write_text(
            yaml.safe_dump(job | {"output": name, "tracking": tracking, "fod": None, "exports": []})
        )
        lines[kind] = list(pixels_of(fbdist.run(path, workers=0)))
    # A seed that gave no streamline reached nowhere.
    reaches = [reach(line, middle) for line in lines["capsule"]] + [0] * (len(seeds) - len(lines["capsule"]))
    outside = ~ndimage.binary_fill_holes(ndimage.uniform_filter(image.astype(np.float32), 9) > BLACK)
    background, loops = map(
        np.concatenate, zip(*(astray(line, outside) for line in lines["all"]), strict=True)
    )
    print(
        f"{name}: median reach {np.median(reaches):.0f} pixels; "
        f"of all points, {background.mean():.2%} in background and {loops.mean():.2%} in loops"
    )
    return np.median(reaches), np.mean(background | loops)


def main():
    scan = Path(os.environ.get("FBDIST_SAMPLES", ""), "thalamocortical-micro-ct/slice_309.png").resolve()
    if not scan.exists():
        print(f"Skipped: {__doc__.splitlines()[-1]}", file=sys.stderr)
        return
    image = np.asarray(Image.open(scan).convert("L"))
    with scratch() as folder:
        command = ["init", scan, "--voxel-size", f"{PIXEL_UM} um", "--job", folder / "init.yaml"]
        subprocess.run([*FBDIST, *map(str, command)], check=True, capture_output=True)
        ours = yaml.safe_load((folder / "init.yaml").read_text())
        plain = {"input": ours["input"], "tracking": {"algorithm": "fact"}}
        ours_reach, lost = measure(folder, "init", ours, image)
        print(f"In background or loops: {lost:.2%} (target under 1%: {'met' if lost < 0.01 else 'MISSED'})")
        masked = measure(folder, "masked", plain | {"mask": {"min_intensity": DARK}}, image)[0]
        report("Reach against plain FACT in a mask without cells and vessels", ours_reach / masked, 2)
        report("Reach against plain FACT with no mask", ours_reach / measure(folder, "bare", plain, image)[0])


if __name__ == "__main__":
    main()
