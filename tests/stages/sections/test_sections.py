"""One aligner for PS-OCT, ready fields, slices for the tensor, and Nissl."""

import re
from unittest import mock

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import angles, assert_same, computed, run_job
from support.nissl import run_nissl
from support.scan import stored, table
from support.sections import (
    FLIPPED,
    MISSING,
    SHAPE,
    TORN,
    VOXEL,
    anatomy,
    crossing_share,
    mounted,
    psoct_series,
    section_of,
)

import fbdist
from fbdist.methods.sections.chain import slow_part

TRUTH, STRENGTH = map(
    np.array, zip(*(anatomy(k, *np.indices(SHAPE[1:], float)) for k in range(SHAPE[0])), strict=True)
)
INNER = ndimage.binary_erosion(STRENGTH > 0, np.ones((1, 9, 9)))
AXIS = np.array([0.5, 0.2, 0.84])


@pytest.fixture(autouse=True)
def _no_report():
    with mock.patch("fbdist.api.running.write_report"):
        yield


def errors(result, truth=TRUTH):
    found = result.directions[...]
    wrong = np.where(found.any(-1), angles(found, truth), 90)
    return np.array([np.median(each[inner]) for each, inner in zip(wrong, INNER, strict=True)])


def statuses(folder):
    return {
        k: row["status"]
        for k, row in enumerate(table(folder, "section_alignment"))
        if row["status"] != "sound"
    }


def run_series(folder, views, name="out", sections=None, **more):
    given = {"views": views} | ({} if sections is None else {"sections": sections})
    job = {"orientation": {"method": "psoct", "registration": "none"}, "mask": {"min_birefringence": 2e-4}}
    with mock.patch(
        "fbdist.modalities.psoct.histograms.draw_angle_histograms", lambda at, _: at.write_bytes(b"")
    ):
        return run_job(folder, None, voxel_size=VOXEL, name=name, input=given, pyramids=False, **job | more)


def test_a_series_with_every_fault_has_each_named_and_mended(tmp_path):
    clean = run_series(tmp_path, psoct_series(tmp_path / "sound", False), "clean")
    assert not clean.summary["warnings"] and not statuses(tmp_path / "clean")
    views = psoct_series(tmp_path / "damaged", True)
    middle = {"y": ["45 vox", "75 vox"], "x": ["50 vox", "80 vox"], "z": ["3 vox", "5 vox"]}
    job = {
        "sections": {"reference": 0},
        "tracking": {"seeds": {"count": 200, "mask": {"box": middle}}, "max_angle": 45},
    }
    result = run_series(tmp_path, views, **job)
    told, ratios = " ".join(result.summary["warnings"]), errors(result) / errors(clean)
    crossing = crossing_share(result, MISSING, 40)
    print(told, f"clean {errors(clean).mean():.2f}°; by section", ratios.round(2), f"{crossing:.0%} cross")
    assert statuses(tmp_path / "out") == {FLIPPED: "flipped", MISSING: "missing; bridged", TORN: "torn"}
    for words in (
        "numbered 0 to 11",
        "1 to 12",
        "View 1 is 10% dimmer",
        "2 (angle0_2.tif): flipped",
        "8 (angle0_8.tif): torn",
        "Section 5: missing",
    ):
        assert words in told
    assert np.delete(ratios, TORN).max() < 1.5 and crossing >= 0.9
    assert not computed(run_series(tmp_path, views, **job))
    assert_same(result, run_series(tmp_path, views, "cut", execution={"block": 50}, **job))


def test_damage_is_named_even_if_no_alignment_is_asked_for(tmp_path):
    views = psoct_series(tmp_path / "series", False)
    for path in (tmp_path / "series").glob("*_3.tif"):
        tifffile.imwrite(path, tifffile.imread(path)[::-1])
    for path in (tmp_path / "series").glob("*_7.tif"):
        tifffile.imwrite(path, tifffile.imread(path) * np.nan)
    result = run_series(tmp_path, views)
    assert statuses(tmp_path / "out") == {3: "flipped", 7: "missing"} and errors(result)[3] > 3
    # Only the arrays were mirrored, and their angles were not.
    mended = run_series(tmp_path, views, sections={"align": "rigid", "exclude": [9]})
    assert statuses(tmp_path / "out") == {3: "flipped", 7: "missing; bridged", 9: "excluded; bridged"}
    assert errors(mended).max() < 1.5 * np.median(errors(result))


def test_several_ready_fibres_turn_with_their_section(tmp_path):
    for k in range(SHAPE[0]):
        axis, strength = section_of(k, turn=170, stretch=0)
        angle = np.where(strength > 0, np.degrees(np.arctan2(axis[..., 1], axis[..., 0])) % 180, -1)
        maps = {
            "a": angle,
            "b": np.where(angle < 0, -1, (angle + 70) % 180),
            "w": strength,
            "v": strength / 2,
        }
        for name, values in maps.items():
            tifffile.imwrite(tmp_path / f"{name}_{k}.tif", values.astype(np.float32))
    fields = [{"angle": f"{a}_*.tif", "weight": f"{w}_*.tif", "no_data": -1} for a, w in ("aw", "bv")]
    given = {"fields": fields, "sections": {"align": "rigid", "reference": 0}}
    result = run_job(
        tmp_path, None, voxel_size=VOXEL, input=given, orientation={"method": "field"}, pyramids=False
    )
    assert errors(result, TRUTH * [1, 1, 0]).max() < 1.5
    true_angle = np.degrees(np.arctan2(TRUTH[..., 1], TRUTH[..., 0]))
    second = stored(tmp_path / "out", "fibres")[3:5].astype(float)
    for found, offset in (
        (result.maps["in_plane"][...], 0),
        (np.degrees(np.arctan2(second[1], second[0])), 70),
    ):
        assert np.percentile(abs((found - true_angle - offset + 90) % 180 - 90)[INNER], 90) < 2


def slices_of_oblique_fibres(folder, volume, disturbed):
    folder.mkdir()
    for k, plane in enumerate(volume):
        y, x, _ = mounted(k, (96, 96), 6 * disturbed, 3 * disturbed, 0.8 * disturbed)
        image = ndimage.map_coordinates(plane, [y + 16, x + 16], order=3)
        gain, offset = 1 + disturbed * np.random.default_rng(k).uniform(-0.2, 0.2, 2)
        image = (image * gain + 100 * offset)[: 96 - 4 * (disturbed and k == 4)]
        if not (disturbed and k == 9):
            tifffile.imwrite(folder / f"s{k + 1}.tif", image[:, ::-1] if disturbed and k == 14 else image)
    return folder


def oblique_texture():
    plane = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(160, 160)), 2)
    return (
        np.array(
            [ndimage.shift(plane, k * AXIS[1::-1] / AXIS[2])[16:144, 16:144] for k in range(24)], np.float32
        )
        * 200
        + 300
    )


def test_slices_are_aligned_and_evened_and_oblique_fibres_stay_oblique(tmp_path):
    job = {"orientation": {"sigma": "1 vox", "rho": "2 vox"}, "pyramids": False}
    slices = slices_of_oblique_fibres(tmp_path / "slices", oblique_texture(), True)
    with pytest.raises(fbdist.InputError, match=r"s10\.tif is missing.*input\.sections"):
        run_job(tmp_path, slices, **job)
    result = run_job(tmp_path, slices, input={"sections": {"reference": 0}}, **job)
    error = angles(result.directions[4:-4, 30:-30, 30:-30], AXIS)
    print(f"median {np.median(error):.2f}°", np.median(error, (1, 2)).round(1))
    assert statuses(tmp_path / "out") == {9: "missing; bridged", 14: "flipped"} and np.median(error) < 3
    means = np.mean(stored(tmp_path / "out", "volume")[:, 20:-20, 20:-20], (1, 2))
    assert abs(np.diff(means)).max() < 0.01 * means.mean()
    assert_same(
        result,
        run_job(
            tmp_path, slices, name="cut", input={"sections": {"reference": 0}}, execution={"block": 40}, **job
        ),
    )
    straight = run_job(
        tmp_path, slices, input={"sections": {"trend": "remove", "align": "rigid", "reference": 12}}, **job
    )
    assert np.median(angles(straight.directions[4:-4, 40:-40, 40:-40], (0, 0, 1))) < 15


def test_nissl_sections_give_3d_directions_and_tracts(tmp_path):
    slices = slices_of_oblique_fibres(tmp_path / "slices", oblique_texture(), True)
    orientation = {"dimensions": 3, "tissue": "all", "white_matter": "all"}
    seeds = {
        "count": 60,
        "mask": {"box": {"z": ["6 vox", "8 vox"], "y": ["35 vox", "55 vox"], "x": ["30 vox", "50 vox"]}},
    }
    options = {"voxel_size": {"z": "8 um", "y": "8 um", "x": "8 um"}, "orientation": orientation}
    result = run_nissl(
        tmp_path, slices, input={"sections": {"reference": 0}}, tracking={"seeds": seeds}, **options
    )
    assert np.median(angles(result.directions[4:-4, 30:-30, 30:-30], AXIS)) < 3
    assert crossing_share(result, 9, 8) >= 0.9
    with pytest.raises(fbdist.InputError, match=r"dimensions.*input\.sections"):
        run_nissl(tmp_path, slices, **options)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (("s1", "s2", "s4"), "s3.tif is missing between s2.tif and s4.tif"),
        (("s1", "s01", "s2"), "ambiguous, as .* claim the same place"),
        (("s1", "s2", "s2b"), "ambiguous"),
        (("left", "right"), "ambiguous, as they are not numbered"),
    ],
)
def test_nissl_files_with_gaps_or_no_clear_order_are_named(tmp_path, names, words):
    from fbdist.files.location import Location
    from fbdist.formats.sections import open_sections

    for name in names:
        tifffile.imwrite(tmp_path / f"{name}.tif", np.zeros((4, 4), np.uint8))
    series = open_sections(Location.parse(tmp_path))
    assert series.shape[0] == len(names) and re.search(words, series.warnings[0])


def test_a_long_stack_does_not_drift():
    """Matches err by 0.3 pixel each, and anatomy swings by 30. Mounting scatters by 5."""
    random, k = np.random.default_rng(0), np.arange(400)
    mounting, anatomy = random.normal(0, 5, 400), 30 * np.sin(k / 40)
    path = mounting + anatomy + np.cumsum(random.normal(0, 0.3, 400))
    left = path - slow_part(k, path, 400, 0.02) - mounting
    assert left.std() < 1.6 and abs(left[-100:].mean() - left[:100].mean()) < 1 and np.diff(left).std() < 0.4
