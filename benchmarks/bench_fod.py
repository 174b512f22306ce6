"""From a scan in memory to the FODs of its cells, on one core, beside `fiberorient`."""

import argparse
import importlib.util
import sys
import types
from pathlib import Path

import numpy as np
import scipy.special

from benchmarks.measure import cores, paired, report
from benchmarks.scans import periodic_fibres
from fbdist.geometry.tiling import Tiling
from fbdist.methods.fod import cell_fods
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.volume import orient

CELL = (64, 64, 64)


def import_peer():
    """Its last release wants `pkg_resources`, `sph_harm` and a renderer, which the timed code never uses."""
    home = Path(importlib.util.find_spec("fiberorient").origin).parent
    sys.modules["pkg_resources"] = types.SimpleNamespace(resource_filename=lambda _, name: f"{home}/{name}")
    sys.modules["fiberorient.vis"] = sys.modules["fiberorient.metrics"] = types.ModuleType("unused")
    scipy.special.sph_harm = None
    return importlib.import_module("fiberorient")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128)
    side = parser.parse_args().side
    volume, peer = np.ascontiguousarray(periodic_fibres()[:side, :side, :side]), import_peer()

    def theirs():
        vectors = peer.StructureTensor(1, 4, n_jobs=1).fit(volume).vectors
        return [peer.odf.ODF(8).fit(vectors[box.slices]).coef for box in Tiling(volume.shape, CELL)]

    def ours():
        return cell_fods(orient(volume, Scale(1, 4), Normalisation(), stored=True)[:3], CELL, 8)

    with cores(1):
        mine, other = paired(ours, theirs, rounds=1)
    report(f"scan to FODs, {side}³", other / mine, 20, f"{mine:.3f} against {other:.1f} s")
