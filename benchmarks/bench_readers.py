"""The peak memory of ingest from each format, at one size and at ten times that size.

    python -m benchmarks.bench_readers [--side 1024] [--slices 48] [NAME]...

The files are written as in the tests. Each measurement is a fresh process.
"""

import argparse
import math
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from benchmarks.bench_ingest import measure
from benchmarks.measure import report, scratch, write_job

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.formats import FORMATS

NAMES = (
    "gzip.nrrd",
    "scan.mha",
    "scan.mrc",
    "scan.edf",
    "scan.czi",
    "scan.nd2",
    "zlib.nd2",
    "scan.lif",
    "scan.txm",
    "scan.ims",
    "dicom",
    "views.xml",
    "ome set",
)


def section(volume):
    side = math.isqrt(volume.size)
    return volume.ravel()[: side * side].reshape(side, side)


def one_strip(path, volume):
    tifffile.imwrite(path, section(volume), compression="lzw", rowsperstrip=2**30)


def jpeg_2000(path, volume):
    path.write_bytes(imagecodecs.jpeg2k_encode(section(0 * volume), reversible=True))


WRITERS = {name: FORMATS[name][:2] for name in NAMES} | {
    "strip.tif": (one_strip, {}),
    "a.jp2": (jpeg_2000, {}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=WRITERS, help=", ".join(WRITERS))
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--slices", type=int, default=48)
    options = parser.parse_args()
    for name in options.names:
        (write, keys), peaks = WRITERS[name], []
        for count in (options.slices, 10 * options.slices):
            with scratch() as folder:
                volume = np.empty((count, options.side, options.side), np.uint8)
                volume[...] = np.arange(options.side) // 64
                write(folder / name, volume)
                job = write_job(folder / "out.yaml", input={"path": name, "voxel_size": "1 um", **keys})
                peaks.append(measure("ours", job)["peak"])
        report(f"{name}: peak memory at ten times the size", peaks[1] / peaks[0], None, f"{peaks[1]:.0f} MiB")


if __name__ == "__main__":
    main()
