import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from support import angles, cli, fibres, save_zarr, write_job
from support.report import is_red
from support.tissue import bundle

import fbdist
from fbdist.formats.scan import Scan
from fbdist.job.load import load_job
from fbdist.job.units import Length
from fbdist.pipeline import make_plan
from fbdist.tuning.contact_sheet import PANEL
from fbdist.tuning.preview import make_preview

SHAPE = (100, 400, 420)
#: Two patches of fibre in a dark scan, away from its middle: a large one along x, and a small one along y.
LARGE, SMALL = np.s_[36:66, 240:380, 20:160], np.s_[74:94, 30:70, 340:380]
SCALES = {"orientation": {"sigma": "1 vox", "rho": "2 vox"}, "mask": {"min_intensity": 40}}


@pytest.fixture(scope="module")
def scan():
    voxels = np.random.default_rng(0).integers(18, 22, SHAPE, np.uint8)
    for patch, direction in ((LARGE, (1, 0, 0)), (SMALL, (0, 1, 0))):
        voxels[patch] = fibres(voxels[patch].shape, direction, wavelength=6).clip(45, 255)
    return voxels


@pytest.fixture(scope="module")
def stored(scan, tmp_path_factory):
    return save_zarr(tmp_path_factory.mktemp("preview") / "scan.zarr", scan, 50)


def sheet(folder):
    return np.asarray(Image.open(folder / "out-preview.png").convert("RGB"))


def test_it_finds_the_tissue_reads_little_of_the_scan_and_leaves_no_output(scan, tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "scan.tif", scan)
    read, real = [], Scan.read

    def counted(self, box):
        read.append(box.size * (self.format == "TIFF"))
        return real(self, box)

    monkeypatch.setattr(Scan, "read", counted)
    outcome = cli("preview", write_job(tmp_path, tmp_path / "scan.tif", **SCALES))
    assert (outcome.status, outcome.err) == (0, "")
    assert is_red(sheet(tmp_path)).sum() > 9 * 0.25 * PANEL**2
    assert 0 < sum(read) < 0.15 * scan.size
    assert {path.name for path in tmp_path.iterdir()} == {"scan.tif", "out.yaml", "out-preview.png"}


def test_each_cell_is_what_a_run_at_its_scales_gives(tmp_path, scan):
    job = write_job(tmp_path, scan[30:70, 200:350, :170].copy(), **SCALES)
    sizes = [Length(1, "vox"), Length(2, "vox")]
    found = make_preview(make_plan(load_job(job)), sizes, sizes[1:], (20.0, 75.0, 85.0))
    assert found.grid.origin_um == (20, 11, 21)
    for cell in found.cells[0]:
        result = fbdist.run(
            job, workers=0, overrides={"orientation.sigma": str(cell.sigma), "pyramids": False}
        )
        ours, theirs = np.moveaxis(cell.field.directions[:, 0], 0, -1), result.directions[20, 11:139, 21:149]
        assert np.array_equal(ours.any(-1), theirs.any(-1)) and angles(ours, theirs).max() < 0.1
        assert np.allclose(cell.field.maps["fa"][0] / 1e4, result.maps["fa"][20, 11:139, 21:149], atol=1e-3)


@pytest.mark.parametrize("place", ["point", "box", "sphere", "file"])
def test_it_looks_where_it_is_told(stored, tmp_path, place):
    labels = np.zeros((25, 100, 105), np.uint8)
    labels[19:23, 8:17, 85:95], labels[10:15, 60:90, 10:40] = 2, 1
    regions = {
        "box": {"box": {"z": ["74 vox", "94 vox"], "y": ["30 um", "70 um"], "x": ["340 vox", "380 vox"]}},
        "sphere": {"sphere": {"centre": {"z": "84 um", "y": "50 um", "x": "360 um"}, "radius": "9 um"}},
        "file": {"path": str(save_zarr(tmp_path / "atlas.zarr", labels)), "voxel_size": "4 um", "label": 2},
    }
    where = ["--at", "84 vox, 50 um, 0.36 mm"] if place == "point" else ["--region", place]
    job = write_job(tmp_path, stored, regions=regions, **SCALES)
    assert cli("preview", job, "--sigma", "1 vox", "--rho", "2 vox", *where).status == 0
    greens = is_red(sheet(tmp_path)[..., [1, 0, 2]]).sum()
    assert greens == pytest.approx((40 / 128 * PANEL) ** 2, rel=0.25)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--at", "1 mm, 0 um, 0 um"], "outside the scan"),
        (["--at", "1 um"], "z, y and x"),
        (["--rho", "4"], "no unit"),
        (["--rho", "9 mm"], "limit"),
        (["--sigma", "-1 vox"], "zero or more"),
        (["--region", "callosum"], "no region"),
        (["--output", "out.yaml"], ".png"),
    ],
)
def test_a_bad_flag_is_refused(stored, tmp_path, flags, words):
    outcome = cli("preview", write_job(tmp_path, stored, **SCALES), *flags)
    assert outcome.status == 2 and words in outcome.err


def test_it_says_when_the_mask_leaves_nothing(stored, tmp_path):
    outcome = cli("preview", write_job(tmp_path, stored, **SCALES), "--at", "9 um, 9 um, 9 um")
    assert outcome.status == 0 and "leaves nothing" in outcome.err


def test_a_nissl_slide_is_previewed_and_measured_from_its_preset(tmp_path):
    slide, job = tmp_path / "slide.ome.zarr", tmp_path / "out.yaml"
    assert cli("phantom", "nissl", slide, "--shape", "1,700,700").status == 0
    assert cli("init", slide, "--preset", "schurr", "--job", job).status == 0
    assert cli("preview", job, "--sigma", "0 um", "--rho", "8 um, 15 um")[::2] == (0, "")
    colours = sheet(tmp_path)[:, :PANEL].astype(int)
    assert (np.ptp(colours, axis=-1) > 150).sum() > 0.5 * PANEL**2
    outcome = cli("plan", job, "--measure")
    assert outcome.status == 0 and "whole run" in outcome.out and "Not measured" not in outcome.out


def test_a_downsampled_scan_and_a_mosaic_are_previewed_in_their_own_coordinates(stored, tmp_path):
    tiles = [{"path": str(stored), "offset": {"x": f"{x} um"}} for x in (0, 400)]
    for given, x_um in (({"path": str(stored), "downsample": 2}, 360), ({"tiles": tiles}, 760)):
        job = write_job(tmp_path, None, input=given, **SCALES)
        found = make_preview(make_plan(load_job(job)), [Length(1, "um")], [Length(4, "um")], (84, 50, x_um))
        i, j, k = np.rint(found.grid.index_xyz((x_um, 50, 84))).astype(int)
        assert angles(found.cells[0][0].field.directions[:, k, j, i], (0, 1, 0)) < 5


def test_it_shows_mask_obstacles_and_streamlines_at_several_places_in_tissue(tmp_path):
    scene = bundle((1, 300, 700), width=100)
    job = {"orientation": {"rho": "3 vox", "ignore": "auto"}, "mask": {"min_intensity": 60}, "tracking": {}}
    found = make_preview(make_plan(load_job(write_job(tmp_path, scene.scan, **job))), [None], [None], None)
    assert len({site.grid.origin_um for site in found.sites}) == 3
    for site in found.sites:
        (_, y, x), (_, rows, columns) = map(int, site.grid.origin_um), site.grid.shape
        obstacles, fibre = (
            truth[0, y : y + rows, x : x + columns] for truth in (scene.obstacles, scene.fibre)
        )
        assert (
            fibre.mean() > 0.5
            and ndimage.maximum_filter(site.ignored, 5)[obstacles].mean() > 0.8
            and site.ignored[fibre].mean() < 0.15
        )
        assert np.median(angles(site.streamlines.ends - site.streamlines.starts, (1, 0, 0))) < 10
