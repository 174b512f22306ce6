import numpy as np
import zarr
from scipy import ndimage
from support import angles, cli
from support.analysis import write_points
from support.run import quick_run
from support.tensor import reference

from fbdist.files.location import Location
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.phantoms.axons import Axons
from fbdist.phantoms.connections import score, seeds_um
from fbdist.phantoms.options import Options, Tissue
from fbdist.phantoms.render import write_scene


def test_the_reference_tensor_finds_the_axons_away_from_obstacles(tmp_path):
    assert cli("phantom", "axons", tmp_path / "scan", "--shape", "48,64,96", "--obstacles", 0.02).status == 0
    scan = zarr.open_array(tmp_path / "scan/0", mode="r")[:]
    truth = np.moveaxis(zarr.open_array(tmp_path / "scan/truth.ome.zarr/0", mode="r")[:], 0, -1)
    inside = ndimage.binary_erosion(truth.any(-1), iterations=7)
    assert inside.sum() > 2000
    assert np.median(angles(reference(scan, 1, 2).directions, truth)[inside]) < 3


def test_obstacles_take_their_share_and_a_block_is_part_of_the_whole():
    axons, box = Axons(Grid((64, 96, 128), (1, 1, 1)), Tissue(crossing=60)), Box((3, 5, 7), (39, 62, 51))
    assert 0.055 < (axons.obstacle_depth(axons.grid.box) > 0).mean() < 0.085
    assert np.allclose(axons.scene(box)[0], axons.scene(axons.grid.box)[0][box.slices], atol=1e-4)


def test_only_axons_have_cells(tmp_path):
    assert 'Use "axons"' in cli("phantom", "helix", tmp_path / "new", "--obstacles", 0.1).err


def scored(tmp_path, shape, tissue, *algorithms):
    """With the job that `init` writes, and only its seeds edited."""
    axons, scan, job = (
        Axons(Grid(shape, (1, 1, 1)), tissue),
        tmp_path / "scan.ome.zarr",
        tmp_path / "job.yaml",
    )
    write_scene(Location.parse(scan), axons.grid, axons.scene, Options())
    seeds = seeds_um(axons, 100)
    keys = {"tracking__seeds": {"points": write_points(tmp_path, seeds)}, "exports": [], "pyramids": False}
    assert cli("init", scan, "--job", job).status == 0
    return [score(axons, quick_run(job, **keys | more).streamlines, len(seeds)) for more in ({}, *algorithms)]


def test_inits_job_gets_through_cells_and_vessels_and_plain_fact_does_not(tmp_path):
    plain = {"orientation": {"sigma": "1 vox", "rho": "3 vox"}}
    plain |= {"tracking__algorithm": "fact", "tracking__memory": None}
    ours, fact = scored(tmp_path, (56, 72, 640), Tissue(), plain)
    assert ours.valid >= 0.95 and ours.drift < 3 and fact.valid < 0.5


def test_inits_job_keeps_to_its_bundle_at_a_crossing(tmp_path):
    without_memory = {"tracking__algorithm": "runge_kutta", "tracking__memory": None}
    ours, other = scored(tmp_path, (48, 160, 192), Tissue(crossing=60), without_memory)
    assert ours.changed <= 0.02 and ours.valid >= 0.9 and other.changed > 0.5
