"""Damage that leaves a file's length alone is found wherever the format has a checksum."""

import gzip
import shutil

import h5py
import imagecodecs
import nibabel
import nrrd
import numcodecs
import numpy as np
import pytest
import tensorstore as ts
import tifffile
import zarr
from support import cli, write_job
from support.formats import FORMATS, opened

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.mri import MriImage
from fbdist.geometry.box import Box

#: Noise is stored as it is, so that only a checksum can tell of damage.
NOISE = np.random.default_rng(0).integers(0, 256, (8, 32, 32), "u1")


def _hdf5(**options):
    def write(path, volume):
        with h5py.File(path, "w") as file:
            file.create_dataset("v", data=np.tile(volume, (4, 1, 1)), chunks=(32, 32, 32), **options)

    return write


def _zarr(version, codec):
    return lambda path, v: zarr.create_array(
        str(path), data=v, chunks=v.shape, zarr_format=version, compressors=codec
    )


def _zipped(path, volume):
    _zarr(3, None)(path.with_suffix(""), volume)
    shutil.make_archive(path.with_suffix(""), "zip", path.with_suffix(""))


def _n5(path, volume):
    spec = {"driver": "n5", "kvstore": f"file://{path}", "metadata": {"compression": {"type": "gzip"}}}
    ts.open(spec, create=True, dtype=volume.dtype, shape=volume.shape[::-1]).result().write(volume.T).result()


def _cloud_volume(path, volume):
    FORMATS["precomputed"][0](path, volume[:, :16, :16])
    for chunk in path.glob("*/*"):
        chunk.with_suffix(".gz").write_bytes(gzip.compress(chunk.read_bytes()))
        chunk.unlink()


WRITERS = {name: FORMATS[name][0] for name in ("two.nii.gz", "gzip.nrrd", "scan.mha", "v5.mat")} | {
    "bzip2.nrrd": lambda path, v: nrrd.write(str(path), v, {"encoding": "bzip2"}, index_order="C"),
    "a.png": lambda path, v: path.write_bytes(imagecodecs.png_encode(v.reshape(-1, 32))),
    "deflate.tif": lambda path, v: tifffile.imwrite(path, v.reshape(-1, 32), compression="zlib"),
    "fletcher32.h5": _hdf5(fletcher32=True),
    "crc32c.zarr": _zarr(3, zarr.codecs.Crc32cCodec()),
    "gzip.zarr": _zarr(2, numcodecs.GZip()),
    "zlib.zarr": _zarr(2, numcodecs.Zlib()),
    "zstd.zarr": _zarr(3, zarr.codecs.ZstdCodec(checksum=True)),
    "a.zarr.zip": _zipped,
    "gzip.n5": _n5,
    "precomputed": _cloud_volume,
}


def damage(path):
    file = max(
        [*filter(lambda file: file.is_file(), path.rglob("*"))] or [path],
        key=lambda file: file.stat().st_size,
    )
    data = bytearray(file.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 512] = bytes(512)
    file.write_bytes(data)


@pytest.mark.parametrize("name", WRITERS)
def test_zeroed_bytes_are_found_even_by_a_read_of_the_first_voxels(name, tmp_path):
    WRITERS[name](tmp_path / name, NOISE)
    first = Box.of((1, 2, 16))
    assert np.array_equal(opened(tmp_path / name).read(first), NOISE[first.slices])
    damage(tmp_path / name)
    with pytest.raises(InputError, match=name):
        opened(tmp_path / name).read(first)


@pytest.mark.parametrize("crop", [None, {"z": ["0 vox", "2 vox"]}])
def test_a_run_on_a_damaged_stream_exits_2(crop, tmp_path):
    nibabel.Nifti1Image(NOISE.T, np.eye(4)).to_filename(tmp_path / "a.nii.gz")
    damage(tmp_path / "a.nii.gz")
    status, _, err = cli(
        "run", write_job(tmp_path, tmp_path / "a.nii.gz", input={"crop": crop}), "--workers", 0
    )
    assert status == 2 and "checksum" in err and "a.nii.gz" in err
    with pytest.raises(InputError, match="checksum"):
        MriImage(Location.parse(tmp_path / "a.nii.gz")).volume()
