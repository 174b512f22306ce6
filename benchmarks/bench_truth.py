"""Valid connections and drift on phantoms of axons, for `init`'s job with only its seeds edited.

With --trackers, also for each other tracker on the same directions. With --peers, also for `structure-tensor`
at the same scales, followed by MRtrix3's FACT and iFOD2.
"""

import argparse
import subprocess

import nibabel
import numpy as np
import yaml

from benchmarks.measure import FBDIST, scratch
from fbdist.engine.runner import run_plan
from fbdist.files.location import Location
from fbdist.geometry.grid import Grid
from fbdist.job.load import load_job
from fbdist.methods.field import stored_directions
from fbdist.methods.fod import cell_fods
from fbdist.phantoms.axons import SHAPE, Axons
from fbdist.phantoms.connections import score, seeds_um
from fbdist.phantoms.options import Options, Tissue
from fbdist.phantoms.render import write_scene
from fbdist.pipeline import make_plan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress
from fbdist.storage.layer import Layer

LONG, CROSSED = (*SHAPE[:2], 5000), (64, 224, 256)
#: Shape, tissue and noise.
CASES = {
    "usual": (SHAPE, {}, 0.03),
    "faint": (SHAPE, {"contrast": 0.5}, 0.03),
    "bright": (SHAPE, {"contrast": -1}, 0.03),
    "negative": (SHAPE, {"dark_fibres": True}, 0.03),
    "noisy": (SHAPE, {}, 0.1),
    "small": (SHAPE, {"cell_radius": 3, "vessel_radius": 2.5, "axon_spacing": 4}, 0.03),
    "large": (SHAPE, {"cell_radius": 8, "vessel_radius": 7, "axon_spacing": 7}, 0.03),
    "cut": (SHAPE, {"give_way": 0}, 0.03),
    "wavy": (SHAPE, {"undulation": 2}, 0.03),
    "long": (LONG, {}, 0.03),
    "crossing": (CROSSED, {"crossing": 60}, 0.03),
    "crossing-noisy": (CROSSED, {"crossing": 60}, 0.1),
    "crossing-sheets": (CROSSED, {"crossing": 60, "sheets": 8}, 0.03),
    "crossing-45": (CROSSED, {"crossing": 45}, 0.03),
    "crossing-90": (CROSSED, {"crossing": 90}, 0.03),
}
CELL = 8


def show(case, who, found, target=None):
    verdict = "" if target is None else f"  ({'met' if target else 'MISSED'})"
    print(
        f"{case:16}{who:34} valid {found.valid:6.1%}  in lane {found.in_lane:6.1%}  "
        f"changed bundle {found.changed:5.1%}  drift {found.drift:4.1f} vox{verdict}",
        flush=True,
    )


def tracked(job, **overrides):
    plan = make_plan(load_job(job, {"tracking.seeds": {"points": "seeds.csv"}} | overrides))
    run_plan(plan.making([plan.tracking.store]), InlinePool(), Progress())
    store = plan.tracking.store
    return [line for b in store.pieces() for line in np.split(store.points_um(b.points), b.offsets[1:-1])]


def by_peers(folder, axons, seeds, sigma, rho):
    """In voxels of 1 mm. The FODs for iFOD2 are ours, of the peer's directions."""
    from structure_tensor import eig_special_3d, structure_tensor_3d

    scan = Layer.open(Location.parse(folder / "scan.ome.zarr")).read(axons.grid.box).astype(np.float32)
    vectors = np.nan_to_num(eig_special_3d(structure_tensor_3d(scan, sigma, rho))[1])
    start = np.zeros(scan.shape, np.uint8)
    start[tuple(np.rint(seeds).astype(int).T[::-1])] = 1
    cells = axons.grid.coarsened((CELL,) * 3).affine_mm * [[1000], [1000], [1000], [1]]
    fod = cell_fods(stored_directions(vectors), (CELL,) * 3, 8)[0]
    for name, image, affine in (
        ("FACT", vectors, np.eye(4)),
        ("iFOD2", fod, cells),
        ("start", start, np.eye(4)),
    ):
        nibabel.Nifti1Image(image.T, affine).to_filename(folder / f"{name}.nii")
    for algorithm, step in (("FACT", 0.5), ("iFOD2", CELL / 2)):
        command = ["tckgen", "-quiet", "-force", f"{algorithm}.nii", "peer.tck", "-algorithm", algorithm]
        command += [
            "-step",
            step,
            "-angle",
            35,
            "-minlength",
            0,
            "-maxlength",
            3 * scan.shape[2],
            "-nthreads",
            0,
        ]
        command += ["-seed_image", "start.nii", "-seeds", len(seeds), "-select", 0]
        subprocess.run([*map(str, command)], cwd=folder, check=True)
        yield algorithm, nibabel.streamlines.load(folder / "peer.tck").streamlines


def run_case(folder, case, given):
    shape, tissue, noise = CASES[case]
    axons = Axons(Grid(shape, (1, 1, 1)), Tissue(**tissue), given.seed)
    scan, job, seeds = folder / "scan.ome.zarr", folder / "job.yaml", seeds_um(axons, 200)
    write_scene(Location.parse(scan), axons.grid, axons.scene, Options(noise=noise, seed=given.seed))
    np.savetxt(folder / "seeds.csv", seeds, delimiter=",")
    subprocess.run([*FBDIST, "init", scan, "--job", job], check=True, capture_output=True)
    written = yaml.safe_load(job.read_text())
    sigma, rho = (float(written["orientation"][key].split()[0]) for key in ("sigma", "rho"))
    found = score(axons, tracked(job), len(seeds))
    target = (
        found.changed <= 0.02
        if tissue.get("crossing") == 60
        else found.valid >= (0.8 if shape == LONG else 0.95)
    )
    show(
        case,
        f"init's job (σ {sigma:g}, ρ {rho:g})",
        found,
        target if tissue.get("crossing", 60) == 60 else None,
    )
    for algorithm in ("fact", "runge_kutta", "fod_deterministic", "fod_probabilistic") * given.trackers:
        keys = {"tracking.algorithm": algorithm, "tracking.memory": None, "fod.cell": f"{CELL} vox"}
        keys["tracking.step"] = f"{CELL / 4 if 'fod' in algorithm else 0.5} vox"
        show("", algorithm, score(axons, tracked(job, **keys), len(seeds)))
    for algorithm, lines in by_peers(folder, axons, seeds, sigma, rho) if given.peers else ():
        show("", f"structure-tensor, MRtrix3 {algorithm}", score(axons, lines, len(seeds)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trackers", action="store_true")
    parser.add_argument("--peers", action="store_true")
    given = parser.parse_args()
    for case in given.cases:
        with scratch() as folder:
            run_case(folder, case, given)
