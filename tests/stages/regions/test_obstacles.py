import numpy as np
import pytest
from scipy import ndimage
from support import angles, assert_same, run_job
from support.tissue import bundle, sparse_axons

import fbdist
from fbdist.geometry.grid import Grid
from fbdist.methods.obstacles.finding import obstacle_voxels

AUTO = {"orientation": {"sigma": "1 vox", "rho": "3 vox", "ignore": "auto"}, "pyramids": False}


def found_in(scan):
    return obstacle_voxels(scan, Grid(scan.shape, (1, 1, 1)), 1)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"level": 250},
        {"noise": 25},
        {"radius": 10},
        {"width": 18},
        {"drift": 1},
        {"shape": (1, 200, 300)},
    ],
    ids=str,
)
def test_obstacles_are_found_and_fibres_are_not(changes):
    scene = bundle(**changes)
    found, clear = found_in(scene.scan), ndimage.minimum_filter(scene.fibre, 7)
    assert ndimage.maximum_filter(found, 5)[scene.obstacles].mean() > 0.95 and found[clear].mean() < 0.03


@pytest.mark.parametrize(("level", "radius"), [(30, 3), (30, 8), (250, 5)])
def test_directions_are_true_from_three_voxels_off_a_vessel(level, radius):
    scene = bundle(level=level, radius=radius, share=0, noise=5)
    distance = ndimage.distance_transform_edt(~scene.obstacles)
    near = (distance >= 3) & (distance < 6)
    plain, ours = (
        angles(fbdist.orientation(scene.scan, 1, 3, ignore=ignore).directions, scene.truth)[4:-4][near[4:-4]]
        for ignore in (None, "auto")
    )
    assert np.quantile(ours, 0.99) < 5 < 15 < np.quantile(plain, 0.9)


@pytest.mark.parametrize(("noise", "sign"), [(0, 1), (5, 1), (5, -1)])
def test_lone_axons_stay_and_their_cell_bodies_go(noise, sign):
    scene = sparse_axons(noise=noise, somata=4)
    found = found_in(sign * scene.scan)
    assert found[scene.fibre].mean() < 0.02 and found[scene.obstacles].mean() > 0.5


def test_neither_scale_nor_offset_nor_missing_data_changes_what_is_found():
    scan = bundle().scan.astype(np.float64)
    found = found_in(scan)
    assert np.mean(found_in(scan * 1e-12) != found) < 1e-3 and np.mean(found_in(scan + 1e10) != found) < 1e-3
    scan[:, :, :16] = np.nan
    assert not found_in(scan)[:, :, :16].any() and np.mean((found_in(scan) != found)[:, :, 16:]) < 0.01


@pytest.mark.parametrize(("shape", "block"), [((35, 45, 131), 24), ((1, 150, 331), 50), ((3, 70, 90), 32)])
def test_the_map_is_stored_and_shows_no_cut(tmp_path, shape, block):
    scan = bundle(shape, width=shape[1] / 3).scan
    whole = run_job(tmp_path, scan, **AUTO)
    assert_same(whole, run_job(tmp_path, scan, name="cut", execution={"block": block}, **AUTO))
    assert np.array_equal(whole.maps["ignored"][...] > 0, found_in(scan)[:: 1 + (shape[0] > 7), ::2, ::2])
    assert "too dark for fibre" in whole.summary["stages"]["ignore"]["findings"][0]


@pytest.mark.parametrize(
    "scan", [np.zeros((9, 3, 5), "u1"), np.ones((1, 1, 40), "i4"), np.full((8, 9, 9), np.nan)]
)
def test_a_blank_or_tiny_scan_has_no_obstacles(tmp_path, scan):
    assert not run_job(tmp_path, scan, **AUTO).maps["ignored"][...].any()
