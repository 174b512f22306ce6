import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from support import angles, assert_same, cli, computed, sample
from support.nissl import gyrus_section, run_nissl, white_matter_image

import fbdist
from fbdist.methods.nissl.godf import angle_between
from fbdist.phantoms.nissl import GLASS, WHITE

TRACKING = {"seeds": {"spacing": "60 um"}, "step": "2 um", "max_angle": 60}
TILE_MAPS = (
    "peak_angle",
    "second_peak_angle",
    "peak_interval",
    "coherence",
    "mean_intensity",
    "white_matter",
)


@pytest.fixture(scope="module")
def gyrus(tmp_path_factory):
    """The paper's protocol on the phantom: the result, its folder and the truth."""
    folder, (image, truth) = tmp_path_factory.mktemp("gyrus"), gyrus_section((2400, 3000))
    tifffile.imwrite(folder / "slide.tif", image)
    given = {"input.path": str(folder / "slide.tif"), "input.voxel_size": "1 um", "pyramids": False}
    protocol = Path(__file__).parents[3] / "jobs/schurr-2021.yaml"
    return fbdist.run(protocol, output=folder / "out", overrides=given, workers=0), folder / "out", truth


def headings(line):
    """The paper's angle of each step."""
    steps = np.diff(line, axis=0)
    return np.degrees(np.arctan2(-steps[:, 1], steps[:, 0])) % 180


def pixels(line):
    return tuple(np.rint(line[:, [1, 0]]).astype(int).T)


def test_peaks_follow_the_curves_and_directions_stay_in_the_stored_frame(gyrus):
    result, _, truth = gyrus
    single = (truth.kind == WHITE) & np.isnan(truth.other_angle)
    tiles = single.reshape(12, 200, 15, 200).all((1, 3))
    errors = angle_between(result.maps["peak_angle"][0], truth.angle[100::200, 100::200])[tiles]
    print(f"median error on curves {np.median(errors):.2f}° in {tiles.sum()} tiles")
    assert np.median(errors) < 3 and np.median(result.maps["coherence"][0][tiles]) > 0.9
    directions, turn = result.directions[0, ::7, ::7], np.radians(truth.angle[::7, ::7])
    errors = angles(directions, np.stack([np.cos(turn), -np.sin(turn), 0 * turn], -1))
    assert np.median(errors[single[::7, ::7] & directions.any(-1)]) < 5


def test_the_white_matter_mask_reaches_a_dice_of_0_9(gyrus):
    result, _, truth = gyrus
    found, white = result.maps["white_matter"][0].repeat(200, 0).repeat(200, 1) > 0, truth.kind == WHITE
    dice = 2 * (found & white).sum() / (found.sum() + white.sum())
    print(f"Dice {dice:.3f}")
    assert dice > 0.9


def test_glass_and_the_edge_against_it_yield_no_fibres(gyrus):
    result, _, truth = gyrus
    glass = truth.kind == GLASS
    assert not result.maps["mask"][0][ndimage.maximum_filter(glass, 61)].any()
    assert np.isnan(result.maps["peak_angle"][0][glass.reshape(12, 200, 15, 200).all((1, 3))]).all()


def test_streamlines_follow_the_curves_within_white_matter(gyrus):
    result, _, truth = gyrus
    white, errors = result.maps["white_matter"][0].repeat(200, 0).repeat(200, 1), []
    for line in result.streamlines:
        assert white[pixels(line)].mean() > 0.99 or len(line) < 200
        single = np.isnan(truth.other_angle[pixels(line)])[1:]
        errors.append(angle_between(headings(line), truth.angle[pixels(line)][1:])[single])
    assert np.median(np.concatenate(errors)) < 4
    assert np.median([len(line) for line in result.streamlines]) * 2 > 1000


def test_the_table_holds_the_maps_and_the_godf(gyrus):
    result, out, _ = gyrus
    with (out / "tables/nissl_tiles.csv").open() as file:
        rows = list(csv.DictReader(file))
    maps = {name: result.maps[name][0] for name in TILE_MAPS}
    assert len(rows) == np.isfinite(maps["peak_angle"]).sum()
    for row in rows:
        j, i = int(row["row"]), int(row["column"])
        assert float(row["x_um"]) == 200 * i + 99.5
        for name, values in maps.items():
            assert float(row[name] or "nan") == pytest.approx(values[j, i], rel=1e-4, nan_ok=True)
        assert sum(float(row[f"godf_{angle}"]) for angle in range(0, 180, 3)) == pytest.approx(1, abs=1e-3)


def test_the_picture_has_hue_by_angle(tmp_path):
    run_nissl(tmp_path, white_matter_image((400, 400), 60), draw=True)
    hue, saturation, _ = np.array(Image.open(tmp_path / "out/figures/nissl_orientation.png").convert("HSV")).T
    assert np.median(hue[saturation > 150]) / 256 * 180 == pytest.approx(60, abs=3)
    assert (tmp_path / "out/figures/nissl_godfs.png").exists()


def test_results_are_equal_at_any_block_size_and_edge_tiles_are_kept(tmp_path):
    image = gyrus_section((900, 1100))[0][:730, :870]
    options = {"cell": "97 um", "tracking": TRACKING | {"algorithm": "fod_probabilistic"}}
    whole, cut = (
        run_nissl(tmp_path, image, name=f"out{block}", execution={"block": block}, **options)
        for block in (2048, 170)
    )
    assert_same(whole, cut)
    tables = [(tmp_path / f"out{block}/tables/nissl_tiles.csv").read_bytes() for block in (2048, 170)]
    assert tables[0] == tables[1]
    peaks = whole.maps["peak_angle"][0]
    assert peaks.shape == (8, 9) and np.isfinite(peaks[-1, 2:]).all() and np.isfinite(peaks[2:, -1]).all()
    assert max(line[:, 0].max() for line in whole.streamlines) <= 869.5


def test_light_cells_on_dark_give_the_same_angles(tmp_path):
    image = gyrus_section((800, 800))[0]
    dark, light = run_nissl(tmp_path, image, name="dark"), run_nissl(tmp_path, 255 - image, name="light")
    assert np.nanmax(angle_between(dark.maps["peak_angle"][0], light.maps["peak_angle"][0])) < 0.1
    assert light.summary["stages"]["nissl_stain"]["findings"] == ["cells are light on dark"]


def test_turning_or_mirroring_a_real_image_turns_or_mirrors_the_peaks(tmp_path):
    image = tifffile.imread(sample("collagen") / "collagen.tif")[:500, :500]
    plain, turned, mirrored = (
        run_nissl(tmp_path, np.ascontiguousarray(view), "100 um", name=f"out{n}").maps["peak_angle"][0]
        for n, view in enumerate([image, np.rot90(image), image[:, ::-1]])
    )
    assert np.isfinite(plain).sum() > 20
    assert np.nanmax(angle_between(np.rot90(turned, -1), plain + 90)) < 0.1
    assert np.nanmax(angle_between(mirrored[:, ::-1], -plain)) < 0.1


def test_a_users_mask_replaces_the_automatic_one_and_ends_streamlines(tmp_path):
    mask = np.zeros((600, 600), np.uint8)
    mask[:, 130:470] = 1
    tifffile.imwrite(tmp_path / "white.tif", mask)
    result = run_nissl(
        tmp_path, white_matter_image((600, 600), 0), "100 um", mask={"path": "white.tif"}, tracking=TRACKING
    )
    assert (result.maps["white_matter"][0] == [0, 1, 1, 1, 1, 0]).all()
    assert not result.maps["mask"][0][mask == 0].any()
    x = np.concatenate([line[:, 0] for line in result.streamlines])
    assert 129.5 <= x.min() < 140 and 460 < x.max() <= 469.5


@pytest.mark.parametrize("algorithm", ["fact", "fod_probabilistic"])
def test_streamlines_bridge_a_narrow_tear_and_not_a_wide_one(tmp_path, algorithm):
    mask = np.ones((400, 600), np.uint8)
    mask[:, 190:215] = mask[:, 400:470] = 0
    tifffile.imwrite(tmp_path / "white.tif", mask)
    (tmp_path / "seeds.csv").write_text("100,200,0\n" * 10)
    tracking = {"algorithm": algorithm, "seeds": {"points": "seeds.csv"}, "step": "2 um", "max_gap": "45 um"}
    job = {"mask": {"path": "white.tif"}, "tracking": tracking, "execution": {"block": 200}}
    result = run_nissl(tmp_path, white_matter_image((400, 600), 0), "100 um", **job)
    assert all(390 < line[:, 0].max() < 400 for line in result.streamlines) and len(result.streamlines) == 10


def test_on_a_crossing_streamlines_keep_to_their_own_peak_or_spread_by_the_godf(tmp_path):
    tifffile.imwrite(tmp_path / "slide.tif", white_matter_image((1000, 1000), 20, 110))
    (tmp_path / "seeds.csv").write_text("x,y,z\n" + "500,500,0\n" * 200)

    def track(algorithm, seeds, **more):
        tracking = {"algorithm": algorithm, "seeds": seeds, "step": "2 um", "max_angle": 35, **more}
        result = run_nissl(tmp_path, tmp_path / "slide.tif", tracking=tracking)
        return result, [line for line in result.streamlines if len(line) > 1]

    first, nearest = (track(name, {"spacing": "100 um"})[1] for name in ("fact", "fod_deterministic"))
    assert np.median([len(line) for line in nearest]) > 1.5 * np.median([len(line) for line in first])
    result, drawn = track("fod_probabilistic", {"points": "seeds.csv"})
    assert "orientation" not in computed(result)
    chords = np.concatenate([headings(line[[0, -1]]) for line in drawn])
    shares = [(angle_between(chords, angle) < 12).mean() for angle in (20, 110)]
    assert min(shares) > 0.15 and sum(shares) > 0.8 and len(np.unique(chords)) > 190
    assert max(angle_between(headings(line)[1:], headings(line)[:-1]).max() for line in drawn) < 35.5
    other = track("fod_probabilistic", {"points": "seeds.csv"}, random_seed=1)[1]
    assert not np.array_equal(drawn[0], other[0])


def save_slide(path, grey):
    """A violet, tiled and pyramidal slide that states its pixel size as Aperio's do."""
    rgb = (255 * (grey[..., None] / 255) ** [1.0, 1.3, 0.6]).astype(np.uint8)
    with tifffile.TiffWriter(path) as file:
        for level, tile in ((rgb, (256, 256)), (rgb[::8, ::8], None), (rgb[::4, ::4], (256, 256))):
            description = "Aperio Image Library v12\nphantom|AppMag = 10|MPP = 1.0"
            file.write(level, tile=tile, compression="jpeg", description=description, metadata=None)


@pytest.mark.parametrize("voxel_size", [None, {"z": "1 mm", "y": "1 um", "x": "1 um"}])
def test_sections_of_different_sizes_are_each_treated_as_if_alone(tmp_path, voxel_size):
    (tmp_path / "series").mkdir()
    sections = {"s9.svs": ((450, 700), 30), "s10.svs": ((620, 330), 120), "s25.svs": ((400, 400), 90)}
    for name, (shape, angle) in sections.items():
        save_slide(tmp_path / "series" / name, white_matter_image(shape, angle))
    tracking = TRACKING | ({"seeds": {"count": 300}} if voxel_size else {})
    options = {"voxel_size": voxel_size, "execution": {"block": 400}}
    series = run_nissl(tmp_path, tmp_path / "series", tracking=tracking, **options)
    assert series.fod.shape[:3] == series.maps["peak_angle"].shape == (3, 4, 4)
    planes = [set(line[:, 2] / series.directions.voxel_size_um[0]) for line in series.streamlines]
    assert {*map(frozenset, planes)} == {frozenset({k}) for k in range(3)}
    for k, ((rows, columns), angle) in enumerate(sections.values()):
        assert np.nanmedian(angle_between(series.maps["peak_angle"][k], angle)) < 3
        points = np.concatenate(
            [line for line, z in zip(series.streamlines, planes, strict=True) if z == {k}]
        )
        assert points[:, 0].max() <= columns and points[:, 1].max() <= rows
    alone = run_nissl(tmp_path, tmp_path / "series/s10.svs", name="alone", **options)
    assert np.array_equal(series.directions[1, :620, :330], alone.directions[0])
    assert not series.maps["mask"][1, :, 330:].any() and np.isnan(series.maps["peak_angle"][1, :, 2:]).all()
    for name in TILE_MAPS:
        assert np.array_equal(series.maps[name][1, :, :2], alone.maps[name][0], equal_nan=True), name


def test_a_cropped_and_reduced_series_has_no_fibres_along_its_padding(tmp_path):
    (tmp_path / "series").mkdir()
    for name, shape in {"a.tif": (300, 300), "b.tif": (900, 500), "c.tif": (900, 900)}.items():
        tifffile.imwrite(tmp_path / "series" / name, white_matter_image(shape, 0))
    given = {
        "downsample": 2,
        "denoise": "1 um",
        "crop": {"z": ["1 vox", "3 vox"], "x": ["100 vox", "900 vox"]},
    }
    result = run_nissl(tmp_path, tmp_path / "series", input=given)
    assert not result.maps["mask"][0, :, 200:].any() and result.maps["mask"][1, :, 200:].any()
    rim = result.directions[0, :, 185:200]
    assert np.median(angles(rim[rim.any(-1)], [1, 0, 0])) < 8
    assert ",b.tif," in (tmp_path / "out/tables/nissl_tiles.csv").read_text()


def test_sections_of_another_type_or_pixel_size_are_refused(tmp_path):
    series = tmp_path / "series"
    series.mkdir()

    def save(name, dtype, per_cm):
        tifffile.imwrite(
            series / name, np.zeros((9, 9), dtype), resolution=(per_cm, per_cm), resolutionunit=3
        )

    save("1.tif", "u1", 10000)
    for dtype, per_cm, cause in (("u2", 10000, "holds uint16"), ("u1", 20000, "has pixels of 0.5 um")):
        save("2.tif", dtype, per_cm)
        with pytest.raises(fbdist.InputError, match=f"2.tif: {cause}"):
            run_nissl(tmp_path, series)


def test_a_blank_slide_ends_with_a_warning_and_no_fibre(tmp_path):
    result = run_nissl(tmp_path, np.full((300, 300), 240, np.uint8), tracking=TRACKING)
    assert np.isnan(result.maps["peak_angle"][...]).all()
    assert any("No tissue was found" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"voxel_size": "1 nm"}, "orientation.rho"),
        ({"voxel_size": "1 mm"}, "orientation.rho"),
        ({"cell": "2 um"}, "fod.cell"),
        ({"tracking": {"algorithm": "runge_kutta"}}, "tracking.algorithm"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, options, key):
    with pytest.raises(fbdist.InputError, match=key):
        run_nissl(tmp_path, np.zeros((50, 50), np.uint8), **options)


def test_the_phantom_command_writes_a_series_with_its_truth(tmp_path):
    assert cli("phantom", "nissl", tmp_path / "scan.ome.zarr", "--shape", "2,300,1100").status == 0
    assert {"0", "truth.ome.zarr", "white_matter.ome.zarr"} <= {p.name for p in tmp_path.glob("*/*")}
