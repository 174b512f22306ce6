"""Flat fields, gains, and the ways to list tiles."""

import numpy as np
import pytest
import tifffile
import yaml
from PIL import Image
from scipy import ndimage
from support import cli, sample, texture, write_job
from support.run import quick_run
from support.scan import placement, stored, table

import fbdist
from fbdist.methods.stitching.correlation import match

FAST = {"orientation": {"sigma": "1 vox", "rho": "2 vox"}, "pyramids": False}
SIDE, PITCH = 160, 136
Y, X = np.ogrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
VIGNETTE = np.cos(0.42 * np.hypot(Y - 0.15, X + 0.2)) ** 4


def stitch(folder, tiles, name="out", voxel_size="1 um", **stitching):
    given = {"tiles": tiles, "stitching": stitching}
    return quick_run(write_job(folder, None, voxel_size, name, input=given, **FAST))


def vignetted(folder, rows, columns, dark=0.0, gain_spread=0.0):
    """Tiles of a real image, numbered along a snake from the bottom left, and what they show."""
    image = np.asarray(Image.open(sample("thalamocortical-micro-ct/slice_309.png")).convert("L"), np.float32)
    image, random = (
        image[350:, 2000:][: (rows - 1) * PITCH + SIDE, : (columns - 1) * PITCH + SIDE] + 20,
        np.random.default_rng(0),
    )
    for n in range(rows * columns):
        line, place = divmod(n, columns)
        y, x = (rows - 1 - line) * PITCH, (columns - 1 - place if line % 2 else place) * PITCH
        tile = image[y : y + SIDE, x : x + SIDE] * VIGNETTE * random.normal(1, gain_spread) + dark
        tifffile.imwrite(
            folder / f"t{n + 1:03}.tif", (tile + random.normal(0, 1, tile.shape)).astype(np.float32)
        )
    grid = {
        "pattern": "t{iii}.tif",
        "columns": columns,
        "overlap": "15%",
        "snake": True,
        "first": "bottom left",
    }
    return grid, image


def brightness_error(folder, image):
    """The worst over squares of 16 pixels."""
    mosaic, (rows, columns) = stored(folder, "volume")[0], np.array(image.shape) // 16
    assert mosaic.shape == image.shape
    found, true = (
        a[: rows * 16, : columns * 16].reshape(rows, 16, columns, 16).mean((1, 3)) for a in (mosaic, image)
    )
    print(f"brightness within {abs(found / true - 1).max():.1%}")
    return abs(found / true - 1).max()


@pytest.mark.parametrize(("rows", "columns", "gain_spread"), [(2, 2, 0), (4, 5, 0), (4, 5, 0.03)])
def test_an_estimated_flat_field_restores_the_brightness_of_a_real_image(
    tmp_path, rows, columns, gain_spread
):
    grid, image = vignetted(tmp_path, rows, columns, gain_spread=gain_spread)
    assert not stitch(tmp_path, grid, flat_field="auto").summary["warnings"]
    assert brightness_error(tmp_path / "out", image) < 0.05


def test_flat_and_dark_fields_are_read_from_files_and_shading_is_never_taken_for_gain(tmp_path):
    grid, image = vignetted(tmp_path, 3, 5, dark=30)
    for name, field in (("flat", 30 + 900 * VIGNETTE), ("dark", 30 + 0 * VIGNETTE)):
        tifffile.imwrite(tmp_path / f"{name}.tif", field.astype(np.float32))
    stitch(tmp_path, grid, flat_field="flat.tif", dark_field="dark.tif")
    assert brightness_error(tmp_path / "out", image) < 0.03
    assert "flat_field" in stitch(tmp_path, grid, "plain").summary["warnings"][0]
    assert [float(row["gain"]) for row in table(tmp_path / "plain", "tiles")] == pytest.approx(
        [1] * 15, abs=0.03
    )


def test_a_real_mosaic_has_even_glass_and_no_fibres_along_its_seams(tmp_path):
    listed = sample("brain-mosaic/TileConfiguration.txt")
    assert cli("init", listed, "--voxel-size", "2.583 um", "--job", tmp_path / "job.yaml").status == 0
    given = yaml.safe_load((tmp_path / "job.yaml").read_text())["input"]
    job = write_job(
        tmp_path, None, input=given, orientation={"sigma": "1 vox", "rho": "4 vox"}, pyramids=False
    )
    directions, mosaic = quick_run(job).directions[0], stored(tmp_path / "out", "volume")[0]
    places = np.array(
        [[float(row[f"{axis}_um"]) for axis in "yx"] for row in table(tmp_path / "out", "tiles")]
    )
    corners = np.rint((places - placement(tmp_path / "out", "volume")[1][1:]) / 2.583).astype(int)
    tiles = [mosaic[y : y + 512 : 4, x : x + 512 : 4] for y, x in corners]
    glass = np.array([np.nanpercentile(tile, 10) for tile in tiles if np.mean(tile > 3000) < 0.5])
    glass /= np.median(glass)

    def along(start, stop):
        """The share within 10° of the length of each tile's strips between these rows, and columns."""
        strips = [directions[y + 52 : y + 460, x + start : x + stop, 1::-1] for y, x in corners]
        strips += [directions[y + start : y + stop, x + 52 : x + 460, :2] for y, x in corners]
        axes = np.concatenate([strip.reshape(-1, 2) for strip in strips])
        return np.mean(abs(axes[axes.any(1), 0]) > np.cos(np.radians(10)))

    seams, centres = along(460, 512), along(128, 384)
    print(f"glass {glass.min():.2f} to {glass.max():.2f}; seams {seams:.1%}, centres {centres:.1%}")
    assert len(glass) > 20 and abs(glass - 1).max() < 0.1 and abs(seams - centres) < 0.02


@pytest.fixture
def halves(tmp_path):
    volume = texture((12, 40, 100))
    for name, x in (("a", 0), ("b", 40)):
        tifffile.imwrite(tmp_path / f"{name}.tif", volume[:, :, x : x + 60])
    return volume


@pytest.mark.parametrize(
    "text",
    [
        "# Fiji\ndim = 3\n\na.tif; ; (0.0, 0.0, 0.0)\nb.tif; ; (4.2E1, -1.0, 0.0)\n",
        "file,Stage X (um),Stage Y (um),Z (um),exposure\na.tif,0,0,0,5\nb.tif,21,0,0,5\n",
        "file\tPositionX [px]\tPositionY [px]\na.tif\t0\t0\nb.tif\t42\t0\n",
    ],
)
def test_each_kind_of_list_gives_the_mosaic_and_even_tiles_get_no_flat_field(tmp_path, halves, text):
    (tmp_path / "tiles.txt").write_text(text)
    stitch(tmp_path, "tiles.txt", voxel_size="0.5 um", flat_field="auto")
    assert np.allclose(stored(tmp_path / "out", "volume"), halves, atol=0.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("file,left,top,Z (um)\na.tif,0,0,0\nb.tif,40,0,0\n", '"left", "top" cannot be read'),
        ("file,x (um),y (um),Focus\na.tif,0,0,0\nb.tif,40,0,3\n", 'no column for z, and "Focus"'),
        ("file,x (um),X (px),y (um)\na.tif,0,0,0\n", "both give x"),
        ("dim = 2\na.tif; ; (0,0, 0,0)\n", "tiles.txt:2: is not like"),
    ],
)
def test_a_column_that_is_not_understood_is_never_taken_as_zero(tmp_path, halves, text, words):
    (tmp_path / "tiles.txt").write_text(text)
    with pytest.raises(fbdist.InputError, match=words):
        stitch(tmp_path, "tiles.txt")


def test_bigstitchers_xml_and_its_text_list_place_the_views(tmp_path, halves):
    import h5py

    setups = views = ""
    with h5py.File(tmp_path / "dataset.h5", "w") as file:
        for n, x in enumerate((0, 40)):
            file[f"t00000/s0{n}/0/cells"] = halves[:, :, x : x + 60].astype(np.int16)
            file[f"s0{n}/resolutions"], file[f"s0{n}/subdivisions"] = np.ones((1, 3)), np.full((1, 3), 16)
            setups += (
                f"<ViewSetup><id>{n}</id><size>60 40 12</size><voxelSize><unit>µm</unit>"
                "<size>0.5 0.5 2</size></voxelSize><attributes>"
                f"<channel>0</channel><tile>{n}</tile></attributes></ViewSetup>"
            )
            steps = f"1 0 0 {43 * n - 50} 0 1 0 -20 0 0 1 {8 * n}", "1 0 0 0 0 1 0 0 0 0 4 0"
            steps = "".join(
                f'<ViewTransform type="affine"><affine>{s}</affine></ViewTransform>' for s in steps
            )
            views += f'<ViewRegistration timepoint="0" setup="{n}">{steps}</ViewRegistration>'
    (tmp_path / "dataset.xml").write_text(
        '<SpimData version="0.2"><BasePath type="relative">.</BasePath><SequenceDescription>'
        '<ImageLoader format="bdv.hdf5"><hdf5 type="relative">dataset.h5</hdf5></ImageLoader>'
        f"<ViewSetups>{setups}</ViewSetups>"
        '<Timepoints type="range"><first>0</first><last>0</last></Timepoints>'
        f"</SequenceDescription><ViewRegistrations>{views}</ViewRegistrations></SpimData>"
    )
    (tmp_path / "tiles.txt").write_text("dim=3\n0;;(0.0, 0.0, 0.0)\n1;;(43.0, 0.0, 2.0)\n")
    for listed in ("dataset.xml", "tiles.txt"):
        stitch(tmp_path, listed, listed[:4], None)
        assert np.allclose(stored(tmp_path / listed[:4], "volume"), halves.astype(np.int16), atol=0.5)
        moved = table(tmp_path / listed[:4], "tiles")[1]
        assert [float(moved[f"shift_{axis}_um"]) for axis in "zyx"] == [-4, 0, -1.5]


def test_shading_does_not_make_tiles_slip_along_their_fibres():
    random = np.random.default_rng(0)
    grain = ndimage.gaussian_filter(random.normal(size=(40, 80, 150)), (1.2, 1.2, 12))
    scan, (y, x) = 3000 + 120 * grain / grain.std(), np.ogrid[-1:1:80j, -1:1:90j]
    first, second = (
        scan[..., start : start + 90] * (1 - 0.3 * (x**2 + y**2)) + random.normal(0, 20, (40, 80, 90))
        for start in (0, 60)
    )
    found = match(first[..., 50:], second[..., :45], (0, 0, 12), (4, 8, 8), shaded=True)
    assert found.shift == pytest.approx((0, 0, 10), abs=0.6)
