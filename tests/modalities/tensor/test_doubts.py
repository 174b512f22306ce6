import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from support import fibres, run_job, sample
from support.tissue import bundle, sparse_axons

TRACKED = {"tracking": {"seeds": {"count": 200}, "max_length": "60 vox"}}
AUTO = {"orientation": {"rho": "3 vox", "ignore": "auto"}}


def ball(shape):
    """Even inside and out, so that its outline is all there is."""
    radius = np.linalg.norm(np.indices(shape).T - np.array(shape) // 2, axis=-1).T
    return 100 + 100 / (1 + np.exp(radius - 0.36 * shape[2])) + noise(shape, 3)


def noise(shape, spread=10):
    return np.random.default_rng(0).normal(0, spread, shape)


def shaded(shape, slope):
    """Fibres along x, and brightness that rises obliquely to them."""
    _, y, x = np.indices(shape)
    return fibres(shape, (1, 0, 0)) + slope * (x + y) + noise(shape, 2)


CASES = {
    "shading": (lambda: shaded((50, 50, 50), 4), {}, ["uneven brightness"]),
    "slight shading": (lambda: shaded((1, 200, 200), 0.5), {}, []),
    "an outline": (lambda: ball((60, 60, 60)), {}, ["edges rather than texture"]),
    "an outline in a section": (lambda: ball((1, 200, 200)), {}, ["edges rather than texture"]),
    "walls": (lambda: bundle(share=0.1).scan, {}, ["orientation.ignore"]),
    "noise": (lambda: noise((48, 48, 48)), {}, ["no clear direction"]),
    "blur along z": (lambda: gaussian_filter(noise((48, 48, 48)), (3, 1, 1)), {}, ["input.psf"]),
    "a long blur along z": (lambda: gaussian_filter(noise((48, 48, 48)), (5, 1, 1)), {}, ["input.psf"]),
    "a blur that is given": (
        lambda: gaussian_filter(noise((64, 64, 64)), (3, 1, 1)),
        {"input": {"psf": {"z": "7 um", "y": "2.35 um", "x": "2.35 um"}}},
        ["no clear direction"],
    ),
    "noise in thick slices": (
        lambda: noise((16, 64, 64)),
        {"voxel_size": {"z": "4 um", "y": "1 um", "x": "1 um"}},
        ["input.psf"],
    ),
    "a bright fascicle among dim fibres": (
        lambda: fibres((48, 96, 96), (1, 0, 0)) + 900 * (np.indices((48, 96, 96))[1] < 14),
        AUTO | TRACKED,
        [],
    ),
    "fibres along z": (lambda: fibres((48, 48, 48), (0, 0, 1)) + noise((48, 48, 48)), {}, []),
    "faint fibres in thick slices": (
        lambda: fibres((3, 130, 130), (0, 1, 0)) + noise((3, 130, 130), 60),
        {"voxel_size": {"z": "100 um", "y": "1 um", "x": "1 um"}},
        [],
    ),
    "grey matter beside fibres": (
        lambda: np.where(np.indices((48,) * 3)[1] < 14, fibres((48,) * 3, (1, 0, 0)), 128) + noise((48,) * 3),
        TRACKED | {"mask": {"min_intensity": -999}},
        ["of the mask has no clear direction"],
    ),
    "background": (
        lambda: bundle((1, 400, 300), width=40, share=0).scan,
        AUTO | TRACKED,
        ["dark background"],
    ),
    "the ground of axons": (lambda: sparse_axons().scan, TRACKED, ["dark background"]),
    "a slip of units": (
        lambda: fibres((30, 40, 40), (1, 0, 0)),
        {"orientation": {"sigma": "1 nm"}},
        ["far under"],
    ),
    "walls ignored": (lambda: bundle().scan, AUTO | TRACKED, []),
    "bright cells": (lambda: bundle(level=400, radius=9).scan, AUTO | TRACKED, []),
    "background masked": (
        lambda: bundle(width=18).scan,
        AUTO | TRACKED | {"mask": {"min_intensity": 70}},
        [],
    ),
    "clear and coarse": (lambda: fibres((40, 40, 40), (1, 2, 0)), {"voxel_size": "50 um"} | TRACKED, []),
    "fine scales on a smooth scan": (
        lambda: fibres((40, 40, 40), (1, 2, 0)),
        {"orientation": {"sigma": "0.4 vox", "rho": "0.6 vox"}},
        [],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_bad_result_says_why_and_a_good_one_is_silent(tmp_path, name):
    scan, job, expected = CASES[name]
    warnings = run_job(tmp_path, scan().astype(np.float32), pyramids=False, **job).summary["warnings"]
    assert len(warnings) == len(expected) and all(map(str.__contains__, warnings, expected)), warnings


def test_a_vignetted_tile_of_cortex_is_doubted(tmp_path):
    job = {"orientation": {"sigma": "2 vox", "rho": "12 vox", "stride": "auto", "ignore": "auto"}}
    tile = sample("brain-mosaic/C3-BrainSection0030.tif")
    (warning,) = run_job(tmp_path, tile, voxel_size="2.583 um", **job).summary["warnings"]
    assert "uneven brightness" in warning


def test_the_blur_of_a_light_sheet_is_pointed_out_until_it_is_given(tmp_path):
    job = {"orientation": {"sigma": "1 vox", "rho": "2 vox"}, "mask": {"min_intensity": 3600}}
    scan, psf = sample("axons-light-sheet/axons.tif"), {"psf": {"z": "5 um", "y": "2 um", "x": "2 um"}}
    (warning,) = run_job(tmp_path, scan, **job).summary["warnings"]
    assert "input.psf" in warning and not run_job(tmp_path, scan, input=psf, **job).summary["warnings"]


def test_the_heart_at_its_published_scales_is_doubted_in_the_report_and_on_a_rerun(tmp_path):
    job = {
        "input": {"crop": {"z": ["90 vox", "140 vox"]}},
        "orientation": {"sigma": "0.4 vox", "rho": "0.6 vox"},
        "mask": {"min_intensity": 17500},
    }
    first, again = (
        run_job(tmp_path, sample("heart-hip-ct/slices"), voxel_size="635.2 um", **job) for _ in range(2)
    )
    page = (tmp_path / "out/report.html").read_text()
    assert "too coarse" in page and "lattice artefact" in page
    assert again.summary["warnings"] == first.summary["warnings"] != []
