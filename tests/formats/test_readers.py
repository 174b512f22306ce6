import pickle

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from support import cli, run_job, sample, texture, write_job
from support.formats import FORMATS, SIDES, matlab73, opened, whole

from fbdist.errors import InputError
from fbdist.files.failures import StoreError
from fbdist.files.location import Location
from fbdist.formats.scan import blaming
from fbdist.geometry.box import Box

VOLUME = texture((11, 37, 41)).astype(np.uint8)
VOXEL = {axis: f"{side} um" for axis, side in zip("zyx", SIDES, strict=True)}


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    volume = tifffile.imread(sample("carbon-micro-ct/fiberform.tif"))[30:54, 20:57, 30:71]
    return volume, run_job(tmp_path_factory.mktemp("real"), volume, voxel_size=VOXEL).directions[...]


@pytest.mark.parametrize("name", FORMATS)
def test_a_real_volume_gives_the_same_directions_in_every_format(name, real, tmp_path):
    (write, keys, sides), (volume, directions) = FORMATS[name], real
    write(tmp_path / name, volume)
    result = run_job(tmp_path, tmp_path / name, voxel_size=None if sides == SIDES else VOXEL, input=keys)
    assert directions.any() and result.directions[...].tobytes() == directions.tobytes()


@pytest.mark.parametrize("name", FORMATS)
def test_any_box_and_the_stated_voxel_size_are_read(name, tmp_path):
    write, keys, sides = FORMATS[name]
    write(tmp_path / name, VOLUME)
    scan = pickle.loads(pickle.dumps(opened(tmp_path / name, **keys)))
    assert (scan.stated and scan.stated.voxel_um) == sides
    for box in (Box((3, 5, 17), (9, 34, 40)), Box((10, 36, 0), (11, 37, 41))):
        assert np.array_equal(scan.read(box), VOLUME[box.slices])


def test_every_format_is_read_from_s3(bucket, s3_endpoint, tmp_path):
    from support.s3 import upload

    for name, (write, _, _) in FORMATS.items():
        write(tmp_path / name, VOLUME[:3, :16, :16] if "slices" in name else VOLUME[:5, :16, :16])
    upload(tmp_path, f"{bucket}/scans", s3_endpoint)
    for name, (_, keys, _) in FORMATS.items():
        found = whole(opened(f"{bucket}/scans/{name}", **keys))
        assert len(found) >= 3 and np.array_equal(found, VOLUME[: len(found), :16, :16]), name


def _largest_file(path):
    files = [file for file in path.rglob("*") if file.is_file()] or [path]
    return max(files, key=lambda file: file.stat().st_size)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("damage", ["half", "nearly all", "text"])
def test_a_truncated_or_mislabelled_file_exits_2_and_is_named(name, damage, tmp_path):
    write, keys, _ = FORMATS[name]
    write(tmp_path / name, VOLUME)
    file = _largest_file(tmp_path / name)
    data = file.read_bytes()
    file.write_bytes(
        {"half": data[: len(data) // 2], "nearly all": data[:20], "text": b"Hello " * 99}[damage]
    )
    status, _, err = cli("run", write_job(tmp_path, tmp_path / name, input=keys), "--workers", 0)
    said = " ".join(err.split())
    assert status == 2 and name in said and ("truncated" in said or "mislabelled" in said), err


def test_a_file_is_known_by_its_content(tmp_path):
    (tmp_path / "a.tif").write_bytes(imagecodecs.png_encode(VOLUME[0]))
    scan = opened(tmp_path / "a.tif")
    assert np.array_equal(whole(scan), VOLUME[:1]) and "named as TIFF, but holds PNG" in scan.warnings[0]


def test_a_failing_store_is_not_blamed_on_the_file():
    for error in (StoreError("down"), TimeoutError(), OSError(5, "Input/output error")):
        with pytest.raises(StoreError), blaming(Location("/a.h5"), "HDF5"):
            raise ValueError("wrapped by a library") from error


def test_absurd_dimensions_are_refused_at_once(tmp_path):
    zarr.create_array(str(tmp_path / "a.zarr"), shape=(10**6,) * 3, chunks=(64,) * 3, dtype="u1")
    with pytest.raises(InputError, match="over the limit"):
        opened(tmp_path / "a.zarr")
    header = nibabel.Nifti1Image(VOLUME, np.eye(4)).header
    header.set_data_shape((30000,) * 3)
    (tmp_path / "a.nii.gz").write_bytes(imagecodecs.gzip_encode(header.binaryblock + bytes(99)))
    with pytest.raises(InputError, match="truncated"):
        opened(tmp_path / "a.nii.gz")


def test_a_raw_volume_is_read_as_the_job_describes_it(tmp_path):
    volume = VOLUME.astype(">u2") * 200
    (tmp_path / "a.raw").write_bytes(b"header" + volume.astype(">u2").tobytes())
    raw = {"shape": {"z": 11, "y": 37, "x": 41}, "type": "uint16", "byte_order": "big", "header_bytes": 6}
    result = run_job(tmp_path, tmp_path / "a.raw", input={"raw": raw})
    assert np.array_equal(zarr.open_array(str(tmp_path / "out/volume.ome.zarr/0"))[...], volume)
    assert result.directions[...].any()
    status, _, err = cli(
        "plan", write_job(tmp_path, tmp_path / "a.raw", input={"raw": raw | {"type": "uint8"}})
    )
    assert status == 2 and "raw.type" in err


def test_a_slide_is_a_grey_image_with_its_pixel_size_and_levels(tmp_path):
    rgb = np.stack([texture((1, 300, 400), seed)[0] for seed in range(3)], -1).astype(np.uint8)
    with tifffile.TiffWriter(tmp_path / "a.svs") as writer:
        common = {"photometric": "rgb", "metadata": None, "description": "Aperio Image Library\n|MPP = 0.5"}
        writer.write(rgb, tile=(128, 128), compression="jpeg", **common)
        writer.write(rgb[::8, ::8], **common)
        writer.write(rgb[::4, ::4], tile=(64, 64), compression="jpeg", **common)
    scan, coarse = opened(tmp_path / "a.svs"), opened(tmp_path / "a.svs", level=1)
    assert scan.shape == (1, 300, 400) and scan.stated.voxel_um[1:] == (0.5, 0.5)
    assert coarse.stated.voxel_um[1:] == (2, 2) and coarse.stated.origin_um[1:] == (0.75, 0.75)
    assert np.abs(whole(scan)[0] - tifffile.imread(tmp_path / "a.svs") @ [0.299, 0.587, 0.114]).max() < 0.51


@pytest.mark.parametrize(
    "name", ["carbon-micro-ct/fiberform.tif", "collagen/collagen.tif", "heart-hip-ct/slices"]
)
def test_imagej_inches_and_centimetres_are_no_voxel_size(name):
    assert opened(sample(name)).stated is None


def test_origins_come_from_the_file(tmp_path):
    FORMATS["precomputed"][0](tmp_path / "p", VOLUME)
    assert opened(tmp_path / "p").stated.origin_um == (10, 0, 10)


def test_a_choice_that_the_file_leaves_open_is_asked_for(tmp_path):
    for name, key in (("channels.ome.tif", "channel"), ("v73.mat", "dataset"), ("new.ome.zarr", "time")):
        FORMATS[name][0](tmp_path / name, VOLUME)
        with pytest.raises(InputError, match=f"Set `{key}`"):
            opened(tmp_path / name)


def test_a_stack_with_a_page_of_another_size_is_refused(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for plane in (*VOLUME[:5], VOLUME[5, 1:], *VOLUME[6:]):
            writer.write(plane, metadata=None)
    with pytest.raises(InputError, match="different sizes"):
        whole(opened(tmp_path / "a.tif"))


def test_complex_matlab_images_are_read_on_request(tmp_path):
    image = (VOLUME[0] + 1j * VOLUME[1]).astype(np.complex64)
    scipy.io.savemat(tmp_path / "old.mat", {"a": image}, do_compression=True)
    matlab73(tmp_path / "new.mat", a=image.view([("real", "f4"), ("imag", "f4")]))
    for name in ("old.mat", "new.mat"):
        assert np.array_equal(whole(opened(tmp_path / name, allow_complex=True))[0], image)
        with pytest.raises(InputError, match="complex"):
            opened(tmp_path / name)


def test_a_virtual_dataset_whose_source_is_missing_is_refused(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["v"] = VOLUME
    layout = h5py.VirtualLayout(VOLUME.shape, VOLUME.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "v", VOLUME.shape)
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file.create_virtual_dataset("v", layout)
    assert np.array_equal(whole(opened(tmp_path / "master.h5")), VOLUME)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(InputError, match=r"part\.h5, which is missing"):
        opened(tmp_path / "master.h5")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: (f / "s_0004.tif").unlink(), "s_0004.tif is missing between s_0003.tif and s_0005.tif"),
        (lambda f: tifffile.imwrite(f / "dark_01.tif", VOLUME[0]), "two series: s_0000.tif .* dark_01.tif"),
        (lambda f: tifffile.imwrite(f / "s_4.tif", VOLUME[0]), "claim the same place"),
        (lambda f: tifffile.imwrite(f / "s_0000.tif", VOLUME[0, 1:]), "s_0000.tif: is 36 × 41"),
        (
            lambda f: tifffile.imwrite(f / "s_0007.tif", VOLUME[0].view("i1")),
            "s_0007.tif: is 37 × 41 of int8",
        ),
    ],
)
def test_a_flaw_in_a_folder_of_slices_is_named(change, message, tmp_path):
    for k, plane in enumerate(VOLUME):
        tifffile.imwrite(tmp_path / f"s_{k:04}.tif", plane)
    change(tmp_path)
    with pytest.raises(InputError, match=message):
        whole(opened(tmp_path))


def test_a_pattern_picks_one_of_two_series(tmp_path):
    for k, plane in enumerate(VOLUME):
        for series in (1, 2):
            tifffile.imwrite(tmp_path / f"ch{series}_z{k}.tif", plane // series)
    with pytest.raises(InputError, match=r"two series.*dataset: ch1_z\*\.tif"):
        opened(tmp_path)
    assert np.array_equal(whole(opened(tmp_path, dataset="ch2_*")), VOLUME // 2)
