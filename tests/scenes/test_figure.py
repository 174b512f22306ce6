import numpy as np
import pytest
from PIL import Image
from support import cli
from support.analysis import along, run_field
from support.dmri import affine_of, write_dwi

import fbdist

SHAPE = 16, 40, 80


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Fibres along x in the rows up to 10, and along y in the last 20 columns. The MRI is turned."""
    folder, field = tmp_path_factory.mktemp("figure"), np.zeros((*SHAPE, 3))
    field[:, :10], field[:, 20:, 60:] = (1, 0, 0), (0, 1, 0)
    dmri = write_dwi(
        folder, along((1, 0, 0), (5, 10, 2)), affine_of(0.008, (0, 0, 90), (0.075, 0.004, 0.004))
    )
    job = {
        "fod": {"cell": "8 vox"},
        "tracking": {"seeds": {"spacing": "2 vox"}},
        "analysis": {"measures": True},
    }
    job |= {"regions": {"$corner$": {"box": {"y": ["20 vox", "40 vox"], "x": ["60 vox", "80 vox"]}}}}
    run_field(folder, field, 0.8 * field.any(-1), dmri=dmri | {"registration": "none"}, **job)
    return folder / "out"


def drawn(out, tmp_path, *show, **options):
    """The picture above the keys, at six pixels to a voxel."""
    fbdist.figure(out, tmp_path / "figure.png", show, size=480, **options)
    return np.asarray(Image.open(tmp_path / "figure.png").convert("RGB"))[:-60].astype(int)


def is_mostly(picture, channel):
    return picture[..., channel] > 60 + np.delete(picture, channel, -1).max(-1)


@pytest.mark.parametrize("show", ["directions", "streamlines", "sticks", "tensors", "fod"])
def test_each_thing_lies_where_it_is_and_has_its_direction_s_colour(out, tmp_path, show):
    picture = drawn(out, tmp_path, show, slab="8 um")
    red, green = (np.argwhere(is_mostly(picture, channel)) / 6 for channel in (0, 1))
    assert picture.shape == (240, 480, 3) and len(red) > 300 < len(green)
    assert red[:, 0].max() < 16 and np.ptp(red[:, 1]) > 70
    assert green[:, 0].min() > 15 and green[:, 1].min() > 55


def test_a_view_from_behind_is_the_mirror_image_and_one_from_above_shows_z(out, tmp_path):
    green = np.argwhere(is_mostly(drawn(out, tmp_path, "streamlines", view="3d", camera=(180, 0)), 1))
    assert green[:, 1].max() < 140 and green[:, 0].min() > 115
    above = drawn(out, tmp_path, "streamlines", view="3d", camera=(0, 90))
    assert len(above) == 96 and is_mostly(above, 0).sum() > 10 * is_mostly(above, 1).sum()


def test_no_value_shows_the_ground_and_regions_are_outlined(out, tmp_path):
    picture = drawn(out, tmp_path, "fa", "regions", white=True, limits={"fa": (0, 0.8)})
    assert (picture[90, 100] == 255).all() and np.abs(picture[30, 100] - (250, 230, 40)).max() < 5
    assert np.abs(picture[180, 360] - picture[180, 400]).max() > 40


def test_the_mri_is_turned_into_the_scan_s_frame(out, tmp_path):
    assert is_mostly(drawn(out, tmp_path, "dmri_axis"), 0).mean() > 0.8
    glyphs = drawn(out, tmp_path, "dmri_fod")
    assert is_mostly(glyphs, 0).sum() > 20 * is_mostly(glyphs, 1).sum() + 300


def test_vector_files_and_a_movie_come_from_the_command(out, tmp_path):
    for name, start in (("a.pdf", b"%PDF"), ("a.svg", b"<?xml")):
        options = "--show", "scan,streamlines", "--colour-by", "length_um", "--size", 200, "--title", "$x^$"
        assert cli("figure", out, tmp_path / name, *options).status == 0
        assert (tmp_path / name).read_bytes().startswith(start)
    assert cli("figure", out, tmp_path / "a.pdf").status == 2
    assert cli("figure", out, tmp_path / "a.gif", "--view", "3d", "--frames", 3, "--size", 100).status == 0
    assert Image.open(tmp_path / "a.gif").n_frames == 3


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (("--show", "streamline"), 'Did you mean "streamlines"'),
        (("--at", "3 mm"), "lies outside the scan"),
        (("--at", "3"), "has no unit"),
        (("--box", "x=1mm:2mm"), "holds nothing of the scan"),
        (("--view", "3d", "--colour-by", "lenght_um"), 'Did you mean "length_um"'),
        (("--limits", "odi=0:1"), "Name what is shown"),
        (("--size", "100000"), "out of range"),
    ],
)
def test_a_wrong_flag_is_named(out, tmp_path, options, complaint):
    outcome = cli("figure", out, tmp_path / "a.png", *options)
    assert outcome.status == 2 and complaint in outcome.err, outcome.err
