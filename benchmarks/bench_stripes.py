"""What `input.stripes` leaves of the error that added marks cause, and how far it moves a clean scan.

    FBDIST_SAMPLES=... python -m benchmarks.bench_stripes [--along x] [--background] [SCAN]...

Each real scan is cut into crops of 48 slices, and each crop that holds tissue gives a figure.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.measure import scratch

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.stripes import SCANS, errors, marks_for, moved, real_scan, tissue

DEPTH = 48


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", default=SCANS, help=", ".join(SCANS))
    parser.add_argument("--along", default="both")
    parser.add_argument("--background", action="store_true", help="count the voxels outside the tissue too")
    options = parser.parse_args()
    for name in options.scans:
        scan, found, given = real_scan(name), defaultdict(list), {"along": options.along}
        for first in range(0, len(scan) - DEPTH + 1, DEPTH):
            clean = scan[first : first + DEPTH]
            inside, marks = tissue(name, first, clean) | options.background, marks_for(clean.shape)
            if inside.mean() < 0.01:
                continue
            with scratch() as folder:
                found["clean"].append(f"{np.median(moved(folder, clean, given)[inside]):.2f}°")
                pairs = errors(folder, clean, marks.values(), given)
                for kind, (before, after) in zip(marks, pairs, strict=True):
                    before, after = before[inside].mean(), after[inside].mean()
                    found[kind].append(f"{before:.1f}° to {after:.1f}° ({after / before:.0%})")
        for kind, figures in found.items():
            print(f"{name}, {kind}: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
