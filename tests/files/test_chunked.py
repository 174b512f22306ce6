import numpy as np
import pytest
import tensorstore as ts

from fbdist.files import chunked

SHAPE, CHUNK = [2, 37, 41, 29], [1, 8, 16, 8]


@pytest.mark.parametrize("driver", ["zarr", "zarr3", "n5"])
@pytest.mark.parametrize("index", [np.s_[:, 3:36, 15:34, 5:], np.s_[1, 7:9, :, 1:2], np.s_[0, 4, 9:, :]])
def test_rows_of_chunks_make_up_any_box(tmp_path, monkeypatch, driver, index):
    monkeypatch.setattr(chunked, "_LEAST_ROW_BYTES", 2**11)
    values = np.random.default_rng(0).integers(0, 2**16, SHAPE, np.uint16)
    spec, layout = {"driver": driver, "kvstore": f"file://{tmp_path}"}, ts.ChunkLayout(chunk_shape=CHUNK)
    array = ts.open(spec, create=True, shape=SHAPE, dtype="uint16", chunk_layout=layout).result()
    array[...] = values
    np.testing.assert_array_equal(chunked.read_in_rows(array[index]), values[index])
