"""Shards that fbdist encodes itself, as zarr-python and tensorstore read them."""

import numpy as np
import pytest
import zarr
from support.s3 import client, download

from fbdist.files.location import Location
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.storage import outbox
from fbdist.storage.layer import Encoding, Layer

SHAPE, BLOCK = (70, 150, 131), (64, 128, 128)


def noise(dtype, channels=None, shape=SHAPE):
    shape = (channels, *shape) if channels else shape
    return np.random.default_rng(0).integers(0, 2**15, shape).astype(dtype)


def created(path, values, block=BLOCK, group=(1, 1, 1)):
    encoding = Encoding(values.dtype.name, channels=len(values) if values.ndim == 4 else None)
    layer = Layer(Location.parse(path), Grid(values.shape[-3:], (1.0, 1.0, 1.0)), encoding)
    layer.create(block, group)
    return layer


def fill(layer, values, block=BLOCK, gathers=False):
    with outbox.sending(gathers):
        for box in Tiling(layer.grid.shape, block):
            layer.write(box, values[(..., *box.slices)])


def objects(path):
    return [file for file in (path / "0/c").rglob("*") if file.is_file()]


@pytest.mark.parametrize("group", [(1, 1, 1), (1, 2, 2)])
@pytest.mark.parametrize(("dtype", "channels"), [("u1", None), ("i2", 3), ("f4", 6), ("f8", None)])
def test_other_readers_get_what_was_written(tmp_path, dtype, channels, group):
    values = noise(dtype, channels)
    values[..., :64, :64, :64], values[..., 20:, 64:100, :] = 0, 7
    layer = created(tmp_path, values, group=group)
    fill(layer, values, gathers=group != (1, 1, 1))
    assert np.array_equal(zarr.open_array(tmp_path / "0")[...], values)
    assert np.array_equal(layer.read(layer.grid.box), values)
    assert len(objects(tmp_path)) == 8 // np.prod(group)


def test_zeros_take_no_room_and_noise_no_more_than_its_own(tmp_path):
    values = noise("i2", 3, (64, 128, 256))
    values[..., 128:], values[:, :, 32:64] = 0, 0
    fill(created(tmp_path, values), values)
    (only,) = objects(tmp_path)
    assert 0.74 < only.stat().st_size / (values.nbytes / 2) < 0.77


def test_a_lone_value_is_not_taken_for_zeros(tmp_path):
    values = np.zeros(SHAPE, "f4")
    values[5, 70, 3], values[69, 149, 130] = 1, -0.0
    fill(created(tmp_path, values), values)
    assert zarr.open_array(tmp_path / "0")[...].tobytes() == values.tobytes()


def test_part_of_a_shard_leaves_the_rest_as_it_was(tmp_path):
    values = noise("u1")
    fill(layer := created(tmp_path, values), values)
    values[:64, :64, :64] = 1
    layer.write(Tiling(SHAPE, (64, 64, 64))[0], values[:64, :64, :64])
    assert np.array_equal(zarr.open_array(tmp_path / "0")[...], values)


def test_a_task_that_fails_stores_no_part_of_a_shard(tmp_path):
    values = noise("u1")
    layer, first = created(tmp_path, values, group=(2, 2, 2)), Tiling(SHAPE, BLOCK)[0]
    with pytest.raises(ZeroDivisionError), outbox.sending(gathers=True):
        layer.write(first, values[first.slices])
        raise ZeroDivisionError
    assert objects(tmp_path) == []


def test_a_gathered_shard_is_the_same_on_s3_where_it_goes_in_parts(tmp_path, bucket, proxy, s3_endpoint):
    values = noise("i2", 3, (64, 256, 256))
    for place in (tmp_path, f"{bucket}/image"):
        fill(created(place, values, group=(1, 2, 2)), values, gathers=True)
    assert download(f"{bucket}/image", s3_endpoint)["0/c/0/0/0/0"] == objects(tmp_path)[0].read_bytes()
    assert sum("partNumber" in path for _, path in proxy.log) > 1


def test_an_array_is_created_though_the_answer_to_its_write_is_lost(bucket, proxy, s3_endpoint):
    def store_it_and_fail(method, path, headers):
        if method == "PUT" and not lost:
            lost.append(path)
            _, name, key = path.split("/", 2)
            client(s3_endpoint).put_object(Bucket=name, Key=key, Body=b"{}")
            return 500, "InternalError"
        return None

    lost, proxy.answer = [], store_it_and_fail
    layer = created(f"{bucket}/image", noise("u1"))
    assert lost and not layer.read(layer.grid.box).any()


@pytest.mark.parametrize("size", [0, 1, 4096, 2**22, 2**23 + 5000])
def test_a_file_written_past_the_cache_is_whole(tmp_path, size):
    data = np.random.default_rng(0).bytes(size)
    with Location.parse(tmp_path / "file").writing(bulk=True) as file:
        file.write(data[:777])
        file.write(data[777:])
    assert (tmp_path / "file").read_bytes() == data


@pytest.mark.parametrize("hole", [False, True])
def test_a_full_mask_reads_back_with_or_without_one_hole(tmp_path, hole):
    values = np.ones(SHAPE, np.uint8)
    values[5, 70, 70] = not hole
    fill(created(tmp_path, values), values)
    assert np.array_equal(zarr.open_array(tmp_path / "0")[...], values)
