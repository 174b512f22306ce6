import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import angles, computed, run_job, sample, texture
from support.scan import placement, stored, table

from fbdist.methods.stitching.correlation import match
from fbdist.methods.stitching.solve import solve_positions

CORNERS = np.array([(0, 0, 0), (0, 0, 40), (0, 40, 0), (0, 40, 40)])
ERRORS = np.array([(0, 0, 0), (4, -10, 10), (-10, 10, -7), (10, -10, -10)])
GAINS = (1.0, 1.2, 0.9, 1.08)
FAST = {"orientation": {"sigma": "1 vox", "rho": "2 vox"}, "pyramids": False}


def stitch(folder, tiles, offsets, name="out", given=None, **sections):
    listed = []
    for n, (tile, offset) in enumerate(zip(tiles, offsets, strict=True)):
        if not (folder / f"tile{n}.tif").exists():
            tifffile.imwrite(folder / f"tile{n}.tif", tile.astype(np.float32))
        listed.append(
            {"path": f"tile{n}.tif", "offset": {a: f"{o} um" for a, o in zip("zyx", offset, strict=True)}}
        )
    return run_job(folder, None, name=name, input={"tiles": listed} | (given or {}), **FAST | sections)


def cut(volume, side=60):
    return [
        volume[:, y : y + side, x : x + side] * gain for (_, y, x), gain in zip(CORNERS, GAINS, strict=True)
    ]


def positions(folder):
    return np.array([[float(row[f"{axis}_um"]) for axis in "zyx"] for row in table(folder, "tiles")])


@pytest.mark.parametrize("name", ["carbon-micro-ct/fiberform.tif", "mouse-micro-ct/sample.tif"])
def test_noisy_tiles_of_a_real_volume_are_placed_within_half_a_voxel(name, tmp_path):
    volume, random = tifffile.imread(sample(name))[20:68, :100, :100], np.random.default_rng(0)
    tiles = [tile + random.normal(0, 0.5 * volume.std(), tile.shape) for tile in cut(volume)]
    stitch(tmp_path, tiles, CORNERS + ERRORS)
    error = np.linalg.norm(positions(tmp_path / "out") - CORNERS, axis=1).max()
    print(f"{name}: placed within {error:.2f} voxel")
    assert error < 0.5
    gains = [float(row["gain"]) for row in table(tmp_path / "out", "tiles")]
    assert np.multiply(gains, GAINS) == pytest.approx(1, abs=0.02)


def test_seams_of_a_real_volume_have_the_directions_of_the_uncut_volume(tmp_path):
    volume = tifffile.imread(sample("carbon-micro-ct/fiberform.tif"))[20:60]
    uncut, result = (
        run_job(tmp_path, volume, name="uncut", **FAST),
        stitch(tmp_path, cut(volume), CORNERS + ERRORS),
    )
    seams = np.zeros(volume.shape, bool)
    seams[:, 36:64] = seams[:, :, 36:64] = True
    found = result.directions[...]
    assert found.shape[:3] == volume.shape and found[seams].any(axis=-1).mean() > 0.99
    error = np.median(angles(found, uncut.directions[...])[seams])
    print(f"seams: {error:.4f}°")
    assert error < 1
    assert not computed(stitch(tmp_path, cut(volume), CORNERS + ERRORS))


def test_a_mosaic_with_fractional_shifts_and_round_tiles_owes_nothing_to_the_block(tmp_path):
    volume, truth = texture((20, 56, 96)), np.array([(0, 0, 0), (0.4, 1.5, 30.3)])
    tiles = [ndimage.shift(volume, -at, mode="nearest")[:, :56, :56] + 100 for at in truth]
    y, x = np.ogrid[:56, :56]
    tiles = [tile * (np.hypot(y - 27.5, x - 27.5) < 27) for tile in tiles]
    for name, block in (("one", 256), ("many", 24)):
        stitch(
            tmp_path,
            tiles,
            [(0, 0, 0), (2, -2, 34)],
            name,
            {"stitching": {"search": "8 vox"}},
            execution={"block": block},
        )
    assert np.abs(positions(tmp_path / "one") - truth).max() < 0.15
    mosaic = stored(tmp_path / "one", "volume")
    assert mosaic.tobytes() == stored(tmp_path / "many", "volume").tobytes()
    assert np.isnan(mosaic[:, 0, 0]).all()
    assert (
        np.abs(mosaic - 100 - volume[:, :, : mosaic.shape[2]][:, np.minimum(np.arange(mosaic.shape[1]), 55)])[
            3:-3, 18:38, 10:75
        ].max()
        < 8
    )


def test_2d_tiles_are_listed_in_a_spreadsheet_and_keep_world_coordinates(tmp_path):
    image = texture((1, 90, 200), seed=3)
    for n, x in enumerate((60, 0, 120)):
        tifffile.imwrite(tmp_path / f"tïle {n}.tif", image[0, :, x : x + 80])
    sheet = "Stage positions;;\r\n\r\nFile;X (mm);Y (mm)\r\ntïle 0.tif;1,03;0\r\ntïle 1.tif;1,0025;0,002\r\n"
    (tmp_path / "tiles.csv").write_bytes((sheet + "tïle 2.tif;1,058;-0,001\r\n").encode("latin-1"))
    run_job(tmp_path, None, voxel_size={"y": "0.5 um", "x": "0.5 um"}, input={"tiles": "tiles.csv"}, **FAST)
    assert np.allclose(stored(tmp_path / "out", "volume"), image, atol=0.5)
    assert placement(tmp_path / "out", "volume")[1] == (0, 0, 1000)


def test_a_tile_that_matches_nothing_stays_where_it_was_put_and_is_named(tmp_path):
    result = stitch(tmp_path, [texture((30, 40, 40), seed) for seed in (1, 2)], [(0, 0, 0), (0, 0, 25)])
    assert positions(tmp_path / "out").tolist() == [[0, 0, 0], [0, 0, 25]]
    assert any("tile1.tif" in warning for warning in result.summary["warnings"])
    assert {row["status"] for row in table(tmp_path / "out", "tile_overlaps")} == {"no match"}


def test_a_match_that_the_others_contradict_is_discarded():
    pairs = np.array([(0, 1), (0, 2), (1, 3), (2, 3), (0, 3), (1, 2)])
    shifts = (CORNERS[pairs[:, 1]] - CORNERS[pairs[:, 0]]).astype(float)
    shifts[2] += (0, 9, -6)
    found, kept = solve_positions(CORNERS + ERRORS, pairs, shifts, np.ones(6))
    assert np.allclose(found, CORNERS, atol=1e-3) and kept.tolist() == [True, True, False, True, True, True]


def test_matching_is_indifferent_to_the_intensity_scale():
    image = texture((1, 80, 120)).astype(np.float64)
    found = match(image[:, :70, :70] * 1e-12, image[:, 7:, 45:] * 1e9 + 1e12, (0, 0, 50), (0, 12, 12))
    assert found.shift == pytest.approx((0, 7, 45), abs=0.1)
