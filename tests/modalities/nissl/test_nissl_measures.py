"""Noise, edges, slivers, the paper's coherence, regions and mixtures."""

import csv

import numpy as np
import pytest
from scipy import stats
from support import run_job

from fbdist.geometry.grid import Grid
from fbdist.methods.field import stored_directions
from fbdist.methods.nissl.godf import angle_between, measure_tiles, peaks_of
from fbdist.methods.nissl.mixtures import fit_mixtures
from fbdist.phantoms.nissl import WHITE, StainedSection, Truth

NISSL = {"method": "nissl", "cells": "dark", "tissue": "all", "white_matter": "all"}


def section(shape, angle_at, pixel_um=1.0):
    def anatomy(x, y):
        angle = angle_at(*np.broadcast_arrays(x, y))
        return Truth(np.full(angle.shape, WHITE), angle, np.full(angle.shape, np.nan))

    grid = Grid((1, *shape), (pixel_um,) * 3)
    return StainedSection(grid, anatomy).image(grid.box)[None]


def table(folder, name):
    return list(csv.DictReader((folder / f"out/tables/{name}.csv").read_text().splitlines()))


def test_noise_of_variance_005_costs_under_the_papers_three_degrees_and_spares_a_clean_section(tmp_path):
    clean = section((620, 930), lambda x, y: 20 + x / 10, 0.645)[0] / 255
    noisy = (clean + np.random.default_rng(0).normal(0, 0.05**0.5, clean.shape)).clip(0, 1)
    size = {"z": "50 um", "y": "0.645 um", "x": "0.645 um"}
    both = run_job(tmp_path, np.array([clean, noisy], "f4"), voxel_size=size, orientation=NISSL)
    plain = run_job(
        tmp_path,
        np.array([clean, noisy], "f4"),
        voxel_size=size,
        name="b",
        orientation=NISSL | {"sigma": "0 um"},
    )
    assert np.array_equal(both.directions[0], plain.directions[0])
    assert np.median(angle_between(*both.maps["peak_angle"][...])) < 3
    assert any("1 of 2 sections are too noisy" in warning for warning in both.summary["warnings"])


def test_the_images_edge_and_slivers_do_not_look_reliable_and_regions_pool_their_tiles(tmp_path):
    image = section((650, 850), lambda x, y: np.where(x < 400, 45.0, 120.0))
    regions = {"both": {"box": {"y": ["0 um", "600 um"]}}, "left": {"box": {"x": ["0 um", "400 um"]}}}
    result = run_job(tmp_path, image, orientation=NISSL | {"mixtures": True}, regions=regions)
    x, y, _ = np.moveaxis(result.directions[0][:, 30:350], -1, 0)
    error = np.where(x != 0, (np.degrees(np.arctan2(-y, x)) - 45 + 90) % 180 - 90, np.nan)
    top = np.isfinite(error).any(1).argmax()
    outermost = np.concatenate([error[top], error[-1 - top]])
    print(f"bias in the outermost rows, {top} pixels in: {np.nanmedian(outermost):.1f}°")
    assert abs(np.nanmedian(outermost)) < 3

    interval, coherence = (result.maps[name][0] for name in ("peak_interval", "coherence"))
    assert (interval[-1] == 180).all() and (interval[:, -1] == 180).all() and interval[:-1, :-1].max() < 30
    assert not np.nan_to_num(coherence[-1]).any() and coherence[:-1, :-1].min() > 0.5
    assert len({(row["row"], row["column"]) for row in table(tmp_path, "nissl_mixtures")}) == 12
    for pooled in ("tile peaks", "pixels"):
        rows = [row for row in table(tmp_path, "nissl_regions") if row["pooled"] == pooled]
        both, left = ([float(row["angle_deg"]) for row in rows if row["region"] == name] for name in regions)
        assert sorted(both) == pytest.approx([45, 120], abs=3) and left == pytest.approx([45], abs=3)
    assert (tmp_path / "out/figures/nissl_sticks.png").exists()


@pytest.mark.parametrize(("centre", "papers"), [(90, np.exp(-(np.radians(18) ** 2) / 2)), (0, 0.243)])
def test_the_papers_coherence_is_that_of_undoubled_angles_and_fails_for_level_fibres(centre, papers):
    turn = np.radians(np.random.default_rng(0).normal(centre, 18, (200, 200)))
    tiles = measure_tiles(
        stored_directions(np.array([np.cos(turn), -np.sin(turn), 0 * turn])), (200, 200), (5, 5)
    )
    assert tiles.coherence.item() == pytest.approx(np.exp(-2 * np.radians(18) ** 2), abs=0.01)
    assert tiles.paper_coherence.item() == pytest.approx(papers, abs=0.01)


def test_a_mixture_that_scipy_drew_is_recovered():
    truth = np.array([[175, 12, 0.65], [60, 4, 0.35]])
    drawn = [stats.vonmises(k, np.radians(2 * a)).rvs(int(10**5 * share), 0) for a, k, share in truth]
    histogram = np.bincount(np.rint(np.degrees(np.concatenate(drawn)) / 6).astype(int) % 60)
    angle, kappa, _, share = fit_mixtures(histogram[None], np.array([[*peaks_of(histogram), np.nan]]))
    np.testing.assert_allclose(np.r_[angle, kappa, share][:, :2].T, truth, rtol=0.03)
    assert np.isnan(angle[0, 2])
