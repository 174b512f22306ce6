"""Every kind of stage keeps within the memory that it says a task takes."""

import numpy as np
import pytest
import tifffile
from support import fibres, save_zarr, texture, write_job
from support.analysis import along
from support.atlas import NUCLEUS, atlas_job, points_of, write_atlas
from support.dmri import affine_of, write_dwi
from support.memory import measured_tasks
from support.nissl import white_matter_image
from support.psoct import VOXEL, axes, views_of

#: What a worker's own share leaves for small things, such as open arrays and figures.
SLACK = 16 * 2**20
SHAPE = 128, 128, 160
TRACKING = {"seeds": {"count": 8000}, "max_length": "100 vox"}


def volume():
    return np.tile(fibres((32, 32, 160), (1, 0, 0), wavelength=7).astype(np.uint8), (4, 4, 1))


def tensor(folder):
    tifffile.imwrite(folder / "scan.tif", volume())
    tifffile.imwrite(folder / "labels.tif", (np.indices(SHAPE)[2] // 40 + 1).astype(np.uint8))
    regions = {"a": {"path": "labels.tif", "label": 1}, "b": {"min_intensity": "otsu", "close": "1 vox"}}
    analysis = dict.fromkeys(("peaks", "compare", "weights", "laminae"), True) | {
        "measures": {"maps": "fa"},
        "clusters": {"distance": "20 vox"},
        "track_density": "1 vox",
        "connectivity": "labels.tif",
        "profiles": {"all": {"through": ["a", "b"]}},
    }
    sections = {"fod": {"cell": "4 vox"}, "tracking": TRACKING, "exports": ["nifti", "trx", "vtk", "tiff"]}
    return write_job(folder, "scan.tif", regions=regions, analysis=analysis, **sections)


def mosaic(folder):
    scan = volume().astype(np.float32)
    tiles = [
        {"path": str(save_zarr(folder / f"{x}.zarr", scan[..., x : x + 96], 64)), "offset": {"x": f"{x} vox"}}
        for x in (0, 64)
    ]
    given = {"tiles": tiles, "rings": True, "denoise": "1 vox", "downsample": {"z": 2}}
    scales = [{"sigma": "1 vox", "rho": f"{rho} vox"} for rho in (2, 4)]
    sections = {"mask": {"min_intensity": "10%"}, "fod": {"cell": "8 vox", "only": True}}
    return write_job(folder, None, input=given, orientation={"scales": scales}, **sections)


def nissl(folder):
    tifffile.imwrite(folder / "slide.tif", white_matter_image((1500, 1500), 30))
    return write_job(folder, "slide.tif", orientation={"method": "nissl"}, tracking=TRACKING)


def psoct(folder):
    _, y, x = np.indices((2, 512, 512))
    views = views_of(folder, axes(x / 2, 30 * np.sin(y / 40)), noise=0.02)
    orientation = {"method": "psoct", "registration": "deformable", "align_sections": True}
    return write_job(folder, None, VOXEL, input={"views": views}, orientation=orientation)


def dmri(folder):
    b0 = 1 + np.random.default_rng(0).random((10, 8, 8))
    given = write_dwi(folder, along((1, 0, 0), b0.shape), affine_of(0.016), (1000, 2000), b0)
    given |= {"denoise": True, "gibbs": True, "registration": "none", "tracking": {}}
    sections = {
        "regions": {"a": {"box": {"x": ["0 vox", "80 vox"]}}},
        "tracking": TRACKING,
        "pyramids": False,
    }
    return write_job(folder, volume(), dmri=given, **sections)


def tissue(folder):
    orientation = {"ignore": "auto", "stride": "auto", "maps": ["planarity", "normal"]}
    tracking = TRACKING | {"algorithm": "memory", "max_gap": "10 vox"}
    return write_job(
        folder,
        volume(),
        input={"stripes": True},
        orientation=orientation,
        fod={"cell": "8 vox"},
        tracking=tracking,
    )


def ridge(folder):
    return write_job(folder, volume(), orientation={"method": "ridge"}, tracking=TRACKING)


def field(folder):
    images = np.repeat(texture((1, 512, 512), smoothing=3), 4, 0).astype(np.float32)
    tifffile.imwrite(
        folder / "angle.tif", 170 * (images - images.min()) / np.ptp(images), photometric="minisblack"
    )
    tifffile.imwrite(folder / "weight.tif", images - images.min(), photometric="minisblack")
    given = {"fields": [{"angle": "angle.tif", "weight": "weight.tif"}], "sections": {"reference": 0}}
    return write_job(
        folder,
        None,
        VOXEL,
        input=given,
        orientation={"method": "field"},
        fod={"cell": "8 vox"},
        tracking=TRACKING,
    )


def atlas(folder):
    given = {"path": str(write_atlas(folder / "atlas")), "orientation": "asr"}
    sections = {"regions": {"a": {"structure": NUCLEUS}}, "fod": {"cell": "4 vox"}}
    return atlas_job(folder, points_of((90, 50, 64), 0.1, "asr"), given, **sections)


@pytest.mark.parametrize("write", [tensor, mosaic, nissl, psoct, dmri, tissue, ridge, field, atlas])
def test_no_task_takes_more_than_its_estimate(tmp_path, write):
    tasks = measured_tasks(write(tmp_path))
    over = {kind.__name__: (taken >> 20, said >> 20) for kind, taken, said in tasks if taken > said + SLACK}
    assert len(tasks) >= 5 and not over
