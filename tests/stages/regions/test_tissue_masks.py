import numpy as np
import pytest
from scipy import ndimage
from support import assert_same, cli, run_job, write_job

from fbdist.engine.runner import run_plan
from fbdist.job.load import load_job
from fbdist.pipeline import begin, make_plan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress
from fbdist.stages.ingest.planner import plan_volume
from fbdist.stages.regions.planner import plan_region

SHAPE = (24, 70, 150)
Z, Y, X = np.indices(SHAPE)
#: Tissue with a darker tract in it, on a dark ground. The right end is twice as bright as the left.
TISSUE, TRACT = (Y >= 16) & (Y < 60), (Y >= 32) & (Y < 42)
PLAIN = {"orientation": {"sigma": "0.7 vox", "rho": "1 vox"}, "pyramids": False}


def brain(noise=3, drift=1):
    clean = np.where(TRACT, 70, np.where(TISSUE, 120, 10)) * (1 + drift * X / SHAPE[2])
    return (clean + np.random.default_rng(0).normal(0, noise, SHAPE) + 100).clip(0).astype(np.uint16)


def mask_of(folder, scan, **region):
    """Asked of the region itself, as a voxel of the mask may also lack a direction."""
    job = write_job(folder, scan, regions={"it": region})
    draft = begin(load_job(job))
    plan_volume(draft)
    it, plan = plan_region(draft, draft.job.regions["it"], "regions.it"), make_plan(load_job(job))
    run_plan(plan.making(it.reads), InlinePool(), Progress())
    return it.on(draft.grid, draft.grid.box)


def test_tissue_keeps_the_dark_tract_that_otsu_cuts_out(tmp_path):
    assert np.mean(mask_of(tmp_path, brain(), min_intensity="tissue") == TISSUE) > 0.995
    assert mask_of(tmp_path, brain(), min_intensity="otsu")[TRACT].mean() < 0.8
    assert np.mean(mask_of(tmp_path, 1000 - brain(), max_intensity="tissue") == TISSUE) > 0.995


def test_tissue_without_a_background_is_kept_whole(tmp_path):
    scan = np.random.default_rng(0).normal(100, 10, SHAPE).astype(np.float32)
    assert mask_of(tmp_path, scan, min_intensity="tissue").mean() > 0.999


def test_otsu_within_tissue_finds_dark_fibres(tmp_path):
    found = mask_of(tmp_path, brain(drift=0), min_intensity="tissue", max_intensity="otsu")
    assert np.mean(found == TRACT) > 0.995


def test_smoothing_hides_noise(tmp_path):
    found = mask_of(tmp_path, brain(noise=25, drift=0), min_intensity="tissue", smooth="4 vox")
    assert found[:, 18:58].mean() > 0.999 and found[:, :13].mean() < 0.005


@pytest.mark.parametrize("keep", ["dark", "bright"])
def test_a_local_threshold_follows_the_drift_and_shows_no_cut(tmp_path, keep):
    local = {"keep": keep, "radius": "20 vox", "margin": 0.1 if keep == "dark" else -0.1}
    job = {"mask": {"min_intensity": 140, "local": local, "smooth": "2 vox"}} | PLAIN
    whole = run_job(tmp_path, brain(), name="whole", **job)
    assert (
        np.mean(mask_of(tmp_path, brain(), **job["mask"]) == (TRACT if keep == "dark" else TISSUE & ~TRACT))
        > 0.97
    )
    assert_same(whole, run_job(tmp_path, brain(), name="cut", execution={"block": 23}, **job))


def test_a_region_shrinks_and_grows_by_a_ball(tmp_path):
    box = {"z": ["8 vox", "16 vox"], "y": ["20 vox", "40 vox"], "x": ["30 vox", "60 vox"]}
    inside = np.zeros(SHAPE, bool)
    inside[8:16, 20:40, 30:60] = True
    for key, expected in (
        ("grow", ndimage.distance_transform_edt(~inside) <= 3),
        ("shrink", ndimage.distance_transform_edt(inside) > 3),
    ):
        assert np.array_equal(mask_of(tmp_path, brain(), box=box, **{key: "3 vox"}), expected)


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        ({"smooth": "3 vox"}, "no threshold"),
        ({"min_intensity": "tissue", "max_intensity": "tissue"}, "as well"),
        ({"local": {"keep": "dark", "radius": "9 mm"}}, "mask.local.radius"),
        ({"min_intensity": 3, "smooth": "1 nm"}, "Check its unit"),
    ],
)
def test_a_bad_mask_is_refused(tmp_path, mask, words):
    outcome = cli("plan", write_job(tmp_path, brain(), mask=mask))
    assert outcome.status == 2 and words in outcome.err
