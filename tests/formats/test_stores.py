"""Zarr, N5 and precomputed stores as other tools write them."""

import gzip
import json
import shutil
import zipfile

import h5py
import hdf5plugin
import numcodecs
import numpy as np
import pytest
import tensorstore as ts
import zarr
from support import cli, run_job, texture, write_job
from support.formats import FORMATS, opened, read, whole

from fbdist.errors import InputError
from fbdist.geometry.box import Box

VOLUME = texture((12, 20, 24)).astype(np.uint8)


def ome_zarr(path, scale=(2, 1, 1), unit="micrometer", volume=VOLUME, **changes):
    group = zarr.open_group(str(path), mode="w", zarr_format=2)
    group.create_array("0", data=volume, chunks=(8, 8, 8))
    moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": [0, 10, 0]}]
    axes = [{"name": name, "type": "space", "unit": unit} for name in "zyx"]
    group.attrs["multiscales"] = [
        {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": moves}]}
    ]
    return edit(path / "0/.zarray", **changes)


def edit(file, **changes):
    file.write_text(json.dumps((json.loads(file.read_text()) if file.exists() else {}) | changes))


def n5(path, volume, **attributes):
    spec = {
        "driver": "n5",
        "kvstore": f"file://{path}",
        "metadata": {"compression": {"type": "raw"}} | attributes,
    }
    ts.open(spec, create=True, dtype=volume.dtype, shape=volume.shape[::-1]).result().write(volume.T).result()


@pytest.mark.parametrize(
    "codecs",
    [
        {"compressors": numcodecs.LZ4()},
        {"compressors": numcodecs.Zstd(checksum=True)},
        {"filters": numcodecs.Delta("u1")},
    ],
)
def test_zarr_python_reads_what_tensorstore_cannot(codecs, tmp_path):
    zarr.create_array(str(tmp_path), data=VOLUME, chunks=(8, 8, 8), zarr_format=2, **codecs)
    scan, box = opened(tmp_path), Box((3, 5, 7), (11, 19, 20))
    assert scan.chunked and np.array_equal(scan.read(box), VOLUME[box.slices])


def test_a_zipped_store_may_be_sharded_and_in_a_folder(tmp_path):
    zarr.create_array(str(tmp_path / "in/a.zarr"), data=VOLUME, chunks=(4, 4, 4), shards=(8, 16, 16))
    shutil.make_archive(tmp_path / "a", "zip", tmp_path / "in")
    box = Box((3, 5, 7), (11, 19, 20))
    assert np.array_equal(opened(tmp_path / "a.zip").read(box), VOLUME[box.slices])
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("a.tif", "")
    with pytest.raises(InputError, match="holds no Zarr"):
        opened(tmp_path / "b.zip")


@pytest.mark.parametrize("unit", ["micrometer", None])
def test_a_negative_scale_is_a_mirror(unit, tmp_path):
    ome_zarr(tmp_path, (2, -1, 1), unit)
    for scan in (opened(tmp_path), opened(tmp_path / "0")):
        first, other = scan.with_voxels((2, 1, 1)).affine_mm[:3] @ [0, 0, 0, 1], [3, 4, 5, 1]
        assert np.allclose(scan.with_voxels((2, 1, 1)).affine_mm[:3] @ other - first, [0.003, -0.004, 0.01])
        assert np.allclose(first, [0, 0.01 if unit else 0, 0])


def test_of_several_images_only_previews_are_passed_over(tmp_path):
    zarr.open_group(str(tmp_path), mode="w", zarr_format=2).attrs["bioformats2raw.layout"] = 3
    ome_zarr(tmp_path / "0")
    ome_zarr(tmp_path / "1", volume=VOLUME[:1, :8, :8])
    assert np.array_equal(read(tmp_path), VOLUME)
    ome_zarr(tmp_path / "2", volume=VOLUME[::-1])
    with pytest.raises(InputError, match="holds 3 images"):
        opened(tmp_path)
    assert np.array_equal(read(tmp_path, dataset="2"), VOLUME[::-1])


@pytest.mark.parametrize(("store", "folder"), [("a.zarr", "a.zarr/OME"), ("data.zarr", ".")])
@pytest.mark.parametrize("planes", ["<MetadataOnly/>", '<TiffData IFD="0"/>'])
def test_ome_metadata_that_names_no_tiff_opens_the_store_that_it_describes(store, folder, planes, tmp_path):
    (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    xml = tmp_path / folder / "METADATA.ome.xml"
    xml.write_text(f"<OME><Image><Pixels>{planes}</Pixels></Image></OME>")
    with pytest.raises(InputError, match="names no file of voxels"):
        opened(xml)
    zarr.open_group(str(tmp_path / store), mode="a", zarr_format=2).attrs["bioformats2raw.layout"] = 3
    ome_zarr(tmp_path / store / "0")
    assert np.array_equal(read(xml), VOLUME)


def test_a_store_whose_chunks_are_not_found_is_refused_by_its_cause(tmp_path):
    ome_zarr(tmp_path / "a.zarr", dimension_separator="/")
    with pytest.raises(InputError, match=r"names them like 0/0/0, but its files are named like \d\.\d\.\d"):
        opened(tmp_path / "a.zarr")
    for chunk in (tmp_path / "a.zarr/0").glob("[0-9]*"):
        chunk.unlink()
    status, _, err = cli("run", write_job(tmp_path, tmp_path / "a.zarr"), "--workers", 0)
    assert status == 2 and "holds no chunks" in " ".join(err.split()) and not (tmp_path / "out").exists()


def test_cloud_volumes_gzipped_chunks_are_read(tmp_path):
    FORMATS["precomputed"][0](tmp_path, VOLUME)
    for chunk in sorted(tmp_path.glob("*/*"))[1:]:
        chunk.with_suffix(".gz").write_bytes(gzip.compress(chunk.read_bytes()))
        chunk.unlink()
    box = Box((3, 5, 7), (11, 19, 20))
    assert np.array_equal(opened(tmp_path).read(box), VOLUME[box.slices])


SIZE = {"pixelResolution": {"dimensions": [0.5, 0.5, 2], "unit": "um"}}


@pytest.mark.parametrize(
    ("group", "finest", "coarse"),
    [
        (SIZE | {"scales": [[1, 1, 1], [4, 4, 2]]}, {}, {}),
        (SIZE | {"downsamplingFactors": [[1, 1, 1], [4, 4, 2]]}, {}, {}),
        (SIZE, {}, {}),
        ({}, SIZE, SIZE | {"downsamplingFactors": [4, 4, 2]}),
        ({"resolution": [500, 500, 2000], "units": ["nm"] * 3}, {}, {"downsamplingFactors": [4, 4, 2]}),
        ({}, SIZE, {"pixelResolution": {"dimensions": [2, 2, 4], "unit": "um"}}),
        (
            {},
            {},
            {"transform": {"ordering": "F", "axes": list("xyz"), "scale": [2, 2, 4], "units": ["um"] * 3}},
        ),
        ({}, {}, {"transform": {"axes": list("zyx"), "scale": [4, 2, 2], "units": ["um"] * 3}}),
    ],
    ids=range(8),
)
def test_an_n5_level_has_its_own_voxel_size_wherever_the_factors_are(group, finest, coarse, tmp_path):
    n5(tmp_path / "c0/s0", VOLUME, **finest)
    n5(tmp_path / "c0/s1", VOLUME[::2, ::4, ::4], **coarse)
    if group:
        edit(tmp_path / "c0/attributes.json", **group)
    for scan in (opened(tmp_path, level=1), opened(tmp_path / "c0/s1")):
        assert scan.stated.voxel_um == (4, 2, 2) and np.array_equal(whole(scan), VOLUME[::2, ::4, ::4])


def test_workers_on_ray_read_a_zip_and_a_plugins_compression(tmp_path):
    ome_zarr(tmp_path / "a.zarr")
    shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a.zarr")
    with h5py.File(tmp_path / "mask.h5", "w") as file:
        file.create_dataset("mask", data=np.ones_like(VOLUME), **hdf5plugin.Bitshuffle())
    zipped = run_job(tmp_path, tmp_path / "a.zip", 1, voxel_size=None, mask={"path": "mask.h5"}).directions[
        ...
    ]
    assert zipped.any() and np.array_equal(
        zipped, run_job(tmp_path, tmp_path / "a.zarr", voxel_size=None, name="b").directions[...]
    )
