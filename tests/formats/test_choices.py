"""Which array of a file, and which files of a folder, make the volume."""

import re

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
import tifffile
from support import cli, texture
from support.formats import ome_set, opened, read, whole

from fbdist.errors import InputError
from fbdist.job.load import load_job

VOLUME = texture((5, 20, 24)).astype(np.uint8)


def save(folder, names):
    for name, plane in zip(names, VOLUME, strict=False):
        tifffile.imwrite(folder / f"{name}.tif", plane)


@pytest.mark.parametrize(
    "names",
    [
        "z_-50 z_-40 z_-30 z_-20 z_-10",
        "z-20 z-10 z0 z10 z20",
        "z_0um z_2.5um z_5um z_7.5um z_10um",
        "z_-0,33 z_0,0 z_0,33 z_0,67 z_1,0",
        "scan-1 scan-2 scan-3 scan-4 scan-5",
        "scan_-000 scan_-001 scan_-002 scan_-003 scan_-004",
        "v1.8 v1.9 v1.10 v1.11 v1.12",
    ],
)
def test_slices_are_ordered_by_the_numbers_that_their_names_mean(names, tmp_path):
    save(tmp_path, names.split())
    assert np.array_equal(read(tmp_path), VOLUME)


def test_files_of_channels_are_not_taken_for_slices(tmp_path):
    save(tmp_path, [f"section_ch{n:02}" for n in range(3)])
    with pytest.raises(InputError, match="Set `channel`"):
        opened(tmp_path)
    assert np.array_equal(read(tmp_path, channel=1), VOLUME[1:2])
    assert np.array_equal(read(tmp_path, axes="zyx"), VOLUME[:3])


def test_a_preview_is_left_out_and_a_pattern_may_stand_in_the_path(tmp_path):
    save(tmp_path, [f"m2_rec{n:04}" for n in range(5)])
    tifffile.imwrite(tmp_path / "m2_rec_spr.tif", VOLUME[:, 0])
    assert np.array_equal(read(tmp_path), VOLUME) and "left out" in opened(tmp_path).warnings[0]
    assert np.array_equal(read(tmp_path / "m2_rec0*.tif"), VOLUME)


@pytest.mark.parametrize("other", ["rec_dark{}", "rec{}_mask", "rec{}_2", "[a] rec{}"])
def test_the_advised_pattern_picks_one_series(other, tmp_path):
    save(tmp_path, [f"rec{n}" for n in range(5)])
    save(tmp_path, [other.format(n) for n in range(3)])
    with pytest.raises(InputError, match="two series") as refusal:
        opened(tmp_path)
    assert np.array_equal(read(tmp_path, dataset=re.search('"dataset: (.*)"', str(refusal.value))[1]), VOLUME)


@pytest.mark.parametrize("companion", [False, True])
def test_an_ome_set_opens_whole_from_any_of_its_files(companion, tmp_path):
    ome_set(tmp_path / "set", VOLUME, companion)
    for path in (tmp_path / "set", *(tmp_path / "set").iterdir()):
        scan = opened(path, channel=1)
        assert np.array_equal(whole(scan), VOLUME) and scan.stated.voxel_um == (2.5, 1.25, 1.25)
    (tmp_path / "set/c1_1.ome.tif").unlink()
    with pytest.raises(InputError, match=r"c1_1\.ome\.tif, which is missing"):
        opened(tmp_path / "set/c0_1.ome.tif", channel=1)


def test_stage_positions_are_asked_for(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, metadata={"axes": "RYX"})
    with pytest.raises(InputError, match="stage position"):
        opened(tmp_path / "a.tif")
    assert np.array_equal(read(tmp_path / "a.tif", dataset="3"), VOLUME[3:4])


def test_numbered_datasets_are_one_stack_and_a_preview_is_not_the_scan(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Preview/Image"] = np.zeros((10, 12, 3), "u1")
        for k, plane in enumerate(VOLUME):
            file.create_dataset(f"scan/{k + 8}", data=plane, **hdf5plugin.Blosc())
    assert np.array_equal(read(tmp_path / "a.h5"), VOLUME)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        del file["scan/10"]
    with pytest.raises(InputError, match="scan/10 is missing"):
        opened(tmp_path / "a.h5")


def test_a_detectors_linked_parts_are_joined_and_a_missing_one_is_named(tmp_path):
    with h5py.File(tmp_path / "master.h5", "w") as master:
        master["entry/flatfield"], layout = VOLUME[0], h5py.VirtualLayout((3, 20, 24), "u1")
        for n, part in enumerate((VOLUME[:3], VOLUME[3:]), 1):
            with h5py.File(tmp_path / f"part{n}.h5", "w") as file:
                file["data"] = part
            master[f"entry/data_{n:06}"] = h5py.ExternalLink(f"part{n}.h5", "data")
        layout[:] = h5py.VirtualSource(".", "entry/data_000001", (3, 20, 24))
        master.create_virtual_dataset("virtual", layout)
    assert np.array_equal(read(tmp_path / "master.h5"), VOLUME)
    assert [part.name for part in opened(tmp_path / "master.h5").parts] == ["part1.h5", "part2.h5"]
    (tmp_path / "part1.h5").unlink()
    for dataset in (None, "virtual"):
        with pytest.raises(InputError, match=r"part1\.h5, which is missing"):
            opened(tmp_path / "master.h5", dataset=dataset)


def test_matlab_structs_and_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"scan": {"inner": {"volume": VOLUME}, "voxel": 1.0}})
    scipy.io.savemat(tmp_path / "old.mat", {"a": VOLUME[0].astype(float)}, format="4")
    assert np.array_equal(read(tmp_path / "a.mat"), VOLUME)
    assert np.array_equal(read(tmp_path / "a.mat", dataset="scan.inner.volume"), VOLUME)
    assert np.array_equal(read(tmp_path / "old.mat"), VOLUME[:1])


def test_a_sound_file_of_a_foreign_format_is_told_its_converter(tmp_path):
    scipy.io.netcdf_file(tmp_path / "a.h5", "w").close()
    with pytest.raises(InputError, match=r"is netCDF 3.*nccopy"):
        opened(tmp_path / "a.h5")


def test_slices_need_no_suffix(tmp_path):
    for k, plane in enumerate(VOLUME):
        tifffile.imwrite(tmp_path / f"image.{k:03}", plane)
    assert np.array_equal(read(tmp_path), VOLUME)


def test_init_takes_the_choices_that_it_asks_for(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([0 * VOLUME, VOLUME]), photometric="minisblack")
    job = tmp_path / "job.yaml"
    status, _, err = cli(
        "init", tmp_path / "a.tif", "--voxel-size", "1 um", "--job", job, "--axes", "tzyx", "--time", 1
    )
    assert status == 0, err
    assert (load_job(job).job.input.axes, load_job(job).job.input.time) == ("tzyx", 1)
