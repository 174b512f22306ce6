"""The instruments' formats, against their own libraries."""

import shutil
import sys
from pathlib import Path

import h5py
import liffile
import mrcfile
import nd2
import nrrd
import numpy as np
import olefile
import pydicom
import pytest
from pylibCZIrw import czi
from support import lacking, sample, texture
from support.formats import FORMATS, SIDES, bdv, dicom_series, opened, read, whole

from fbdist.errors import InputError
from fbdist.geometry.box import Box

VOLUME = texture((6, 20, 24)).astype(np.uint8)


def real(pattern):
    """A file from an instrument. Their folder lies beside that of the real scans."""
    found = next(sample("../cases/real-files").glob(pattern), None)
    return found or lacking(f"there is no real {pattern}")


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_the_libraries_read_what_the_tests_write_in_their_formats(dtype, tmp_path):
    volume = texture((103, 40, 60)).astype(dtype)
    for name in ("scan.nd2", "zlib.nd2", "scan.lif", "scan.txm"):
        FORMATS[name][0](tmp_path / name, volume)
        assert np.array_equal(read(tmp_path / name), volume)
    for name in ("scan.nd2", "zlib.nd2"):
        with nd2.ND2File(tmp_path / name) as file:
            assert np.array_equal(file.asarray(), volume) and file.voxel_size()[::-1] == SIDES
    with liffile.LifFile(tmp_path / "scan.lif") as file:
        assert np.array_equal(file.images[0].asarray(), volume)
        assert np.allclose([file.images[0].coords[axis][1] * 1e6 for axis in "ZYX"], SIDES)
    with olefile.OleFileIO(tmp_path / "scan.txm", raise_defects=olefile.DEFECT_UNSURE) as file:
        assert file.openstream("ImageData2/Image103").read() == volume[102].tobytes()


def test_nd2_agrees_with_its_library():
    path = real("*/cluster.nd2")
    scan, box = opened(path, time=2, channel=1), Box((2, 3, 4), (9, 30, 33))
    with nd2.ND2File(path) as file:
        assert np.array_equal(scan.read(box), file.asarray()[2, :, 1][box.slices])
        assert np.allclose(scan.stated.voxel_um, file.voxel_size()[::-1])


def test_lif_agrees_with_its_library_whatever_the_order_of_its_axes():
    path = real("*/xz-example.lif")
    scan = opened(path, dataset="xzy", channel=1)
    with liffile.LifFile(path) as file:
        image = file.images[1]
        assert np.array_equal(whole(scan), image.asarray()[:, 1].transpose(1, 0, 2))
        assert np.allclose(scan.stated.voxel_um, [np.diff(image.coords[axis])[0] * 1e6 for axis in "ZYX"])


def test_txm_agrees_with_its_streams():
    path = real("*/*.txrm")
    with olefile.OleFileIO(path) as file:
        assert read(path)[6].tobytes() == file.openstream("ImageData1/Image7").read()
    assert "projections" in opened(path).warnings[0]


def test_a_txm_opens_without_its_table_of_sectors_and_reads_across_its_pages(tmp_path, monkeypatch):
    volume = np.random.default_rng(0).integers(0, 255, (40, 700, 700), np.uint8)
    FORMATS["scan.txm"][0](tmp_path / "a.txm", volume)
    fetched, fetch = [], olefile.OleFileIO.getsect
    monkeypatch.setattr(olefile.OleFileIO, "getsect", lambda file, n: fetched.append(n) or fetch(file, n))
    scan = opened(tmp_path / "a.txm")
    assert len(fetched) == 1
    assert np.array_equal(whole(scan), volume) and len(set(fetched)) == 5


@pytest.mark.parametrize(
    ("pattern", "options", "shape"),
    [
        ("*/*/image.ims", {"time": 2, "level": 1}, (13, 113, 93)),
        ("*/mri-stack-multilevel.xml", {}, (27, 226, 186)),
        ("*/mosaic_test.czi", {}, (1, 624, 1756)),
        ("*/companion/*Z3*", {}, (5, 24, 18)),
        ("*/arina/*master.h5", {}, (16, 192, 192)),
        ("*/read_stack.h5", {}, (20, 10, 10)),
        ("*/sparc-intensity.h5", {}, (1, 256, 256)),
        ("*/heliov.jpx", {}, (1, 1024, 1024)),
        ("*/simple_0.5.zip", {}, (1, 10, 10)),
        ("*/*/METADATA.ome.xml", {"channel": 2}, (1, 167, 439)),
        ("*/multi-tiff", {"channel": 2}, (1, 167, 439)),
        ("*/head.mha", {}, (93, 64, 64)),
        ("*/HAADFscan.mrc", {}, (1, 16, 16)),
        ("*/Ball*.nrrd", {}, (30, 30, 30)),
        ("*/blobs.ome.zarr", {}, (1, 254, 256)),
        ("*/Sample_Stack*", {"dataset": "entry1/counter0/data"}, (4, 50, 50)),
        ("*/*MMStack.ome.tif", {"dataset": "1", "time": 9}, (1, 256, 256)),
        ("*/bali.tif", {}, (1, 489, 725)),
        ("*/master/*Z3*", {}, (5, 24, 18)),
    ],
)
def test_real_files_open_whole(pattern, options, shape):
    assert read(real(pattern), **options).shape == shape


def test_czi_scenes_are_asked_for_and_colours_are_blue_first(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for scene in range(2):
            file.write(np.moveaxis(VOLUME[3 * scene :][:3], 0, -1).copy(), (-50 + 90 * scene, 7), scene=scene)
    with pytest.raises(InputError, match="holds 2 images"):
        opened(tmp_path / "a.czi")
    assert np.array_equal(read(tmp_path / "a.czi", dataset="1", channel=0), VOLUME[5:])


@pytest.mark.parametrize("store", ["hdf5", "n5", "zarr"])
def test_a_big_data_viewer_level_is_placed_by_its_registration(store, tmp_path):
    bright = VOLUME.astype("u2") * 250
    bdv(tmp_path / "a.xml", bright, store)
    scan = opened(tmp_path / "a.xml", level=1)
    assert np.array_equal(whole(scan), bright[:, ::2, ::2]) and scan.stated.voxel_um == (2.5, 2.5, 2.5)
    assert np.allclose(scan.stated.origin_um, (0, 0.625, 125.625))


def test_an_imaris_level_is_cut_to_its_size(tmp_path):
    FORMATS["scan.ims"][0](tmp_path / "a.ims", VOLUME)
    scan = opened(tmp_path / "a.ims", level=1)
    assert np.array_equal(whole(scan), VOLUME[:, ::2, ::2]) and scan.stated.voxel_um == (2.5, 2.5, 2.5)
    assert np.allclose(scan.stated.origin_um, 1.25)


def test_dicom_slices_are_placed_by_position_and_rescaled(tmp_path):
    dicom_series(tmp_path / "a", VOLUME, RescaleSlope=2, RescaleIntercept=-1000)
    scan = opened(tmp_path / "a")
    assert np.array_equal(whole(scan), 2.0 * VOLUME - 1000)
    assert np.allclose(scan.stated.affine_mm @ [4, 0, 2, 1], [-1.005, -2, 0.005, 1])
    (tmp_path / "a/IM3").unlink()
    with pytest.raises(InputError, match=r"IM4 and IM2 are 0\.005 mm apart"):
        opened(tmp_path / "a")


@pytest.mark.parametrize(
    "name",
    [
        "CT_small",
        "MR_small_RLE",
        "MR_small_bigendian",
        "MR_small_jp2klossless",
        "MR_small_jpeg_ls_lossless",
        "rtdose",
        "image_dfl",
    ],
)
def test_dicom_files_agree_with_pydicom(name):
    folder = Path(pydicom.__file__).parent / "data/test_files"
    data = pydicom.dcmread(folder / ("MR_small.dcm" if name.startswith("MR") else f"{name}.dcm"))
    scan = opened(folder / f"{name}.dcm")
    right = pydicom.pixels.apply_modality_lut(data.pixel_array, data) * data.get("DoseGridScaling", 1)
    assert np.allclose(whole(scan).squeeze(), right)
    assert name == "image_dfl" or np.allclose(scan.stated.voxel_um[1:], np.multiply(data.PixelSpacing, 1000))


def test_a_turned_nrrd_with_channels_and_a_header_apart(tmp_path):
    steps = np.array([[np.nan] * 3, [0, 2, 0], [-3, 0, 0], [0, 0, 4]])
    header = {"space": "LPS", "space directions": steps, "space origin": [1, 2, 3], "space units": ["mm"] * 3}
    nrrd.write(str(tmp_path / "a.nhdr"), np.stack([0 * VOLUME, VOLUME], -1), header, index_order="C")
    (tmp_path / "a.nhdr").write_bytes((tmp_path / "a.nhdr").read_bytes().replace(b'"mm"', '"µm"'.encode()))
    scan = opened(tmp_path / "a.nhdr", channel=1)
    assert np.array_equal(whole(scan), VOLUME) and scan.parts[0].name == "a.raw.gz"
    assert np.allclose(scan.stated.affine_mm[:3] @ [1, 1, 1, 1] * 1000, [2, -4, 7])


def test_mrc_axes_and_imods_unsigned_bytes(tmp_path):
    with mrcfile.new(tmp_path / "a.rec", VOLUME.T.copy().view("i1")) as file:
        file.header.mapc, file.header.maps = 3, 1
    data = bytearray((tmp_path / "a.rec").read_bytes())
    data[152:156] = b"IMOD"
    (tmp_path / "a.rec").write_bytes(data)
    assert np.array_equal(read(tmp_path / "a.rec"), VOLUME) and opened(tmp_path / "a.rec").stated is None


def test_a_raw_volume_is_described_by_its_vgi(tmp_path):
    VOLUME.astype("<u2").tofile(tmp_path / "a.vol")
    (tmp_path / "a.vgi").write_text(
        "{volume1}\n[representation]\nsize = 24 20 6\ndatatype = unsigned integer\nbitsperelement = "
        "16\n[file1]\n"
        "Name = D:\\scans\\a.vol\n{volumeprimitive1}\n[geometry]\nresolution = 0,005 0,005 0,01\nunit = mm\n"
    )
    for name in ("a.vol", "a.vgi"):
        scan = opened(tmp_path / name)
        assert np.array_equal(whole(scan), VOLUME) and scan.stated.voxel_um == (10, 5, 5)


def test_hdf5_coordinates_that_decrease_are_a_mirror(tmp_path):
    FORMATS["scan.nxs"][0](tmp_path / "a.nxs", VOLUME)
    with h5py.File(tmp_path / "a.nxs", "a") as file:
        file["entry/data/y"][:] = right = 1 - file["entry/data/y"][:]
    assert np.isclose((opened(tmp_path / "a.nxs").stated.affine_mm @ [0, 7, 0, 1])[1], right[7])


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    FORMATS["scan.czi"][0](tmp_path / "a.czi", VOLUME)
    monkeypatch.setitem(sys.modules, "pylibCZIrw.czi", None)
    with pytest.raises(InputError, match=r'pip install "fbdist\[czi\]"'):
        opened(tmp_path / "a.czi")


def test_nrrd_as_text_and_as_a_header_for_another_formats_file(tmp_path):
    nrrd.write(str(tmp_path / "text.nrrd"), VOLUME, {"encoding": "ascii"}, index_order="C")
    FORMATS["two.nii.gz"][0](tmp_path / "a.nii.gz", VOLUME)
    (tmp_path / "a.nhdr").write_text(
        "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 24 20 6\nencoding: gzip\nbyte skip: -1\ndata file: "
        "a.nii.gz\n"
    )
    assert all(np.array_equal(read(tmp_path / name), VOLUME) for name in ("text.nrrd", "a.nhdr"))


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("*/cluster.nd2", {"time": 1, "channel": 0}),
        ("*/*.lif", {"dataset": "1", "channel": 0}),
        ("*/*.txrm", {}),
    ],
)
def test_instruments_files_are_read_from_s3(pattern, options, bucket, s3_endpoint, tmp_path):
    from support.s3 import upload

    shutil.copy(real(pattern), tmp_path / "scan")
    upload(tmp_path, f"{bucket}/in", s3_endpoint)
    assert np.array_equal(read(f"{bucket}/in/scan", **options), read(real(pattern), **options))
