import numpy as np
import pytest
from support import angles, run_job, texture

import fbdist

SCAN = texture((12, 14, 16))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    tracking = {"seeds": {"count": 9000}, "max_length": "3 um"}
    return run_job(tmp_path_factory.mktemp("lazy"), SCAN, fod={"cell": "5 vox"}, tracking=tracking)


def test_stored_directions_are_those_of_the_function(result):
    field, directions = fbdist.orientation(SCAN), result.directions[:, :, :]
    assert (directions.dtype, directions.shape) == (np.float32, (12, 14, 16, 3))
    assert np.allclose(np.linalg.norm(directions, axis=-1), 1, atol=1e-6)
    assert angles(directions, field.directions).max() < 0.002
    assert np.abs(result.maps["fa"][:, :, :] - field.fa).max() < 6e-5
    assert result.fod.shape == (3, 3, 4, 45) and result.fod.dtype == np.float32


@pytest.mark.parametrize(
    "key",
    [
        3,
        -1,
        np.s_[2:5, :, 7],
        np.s_[..., 1],
        np.s_[::-3, 1:99:2],
        np.s_[5:2],
        np.s_[1, 2, 3],
        np.s_[1, ..., 0],
    ],
)
def test_lazy_arrays_index_like_numpy(result, key):
    for array in (result.directions, result.maps["fa"]):
        assert np.array_equal(array[key], np.asarray(array)[key])


def test_an_index_out_of_range_is_an_index_error(result):
    for attempt in (lambda: result.directions[12], lambda: result.streamlines[len(result.streamlines)]):
        with pytest.raises(IndexError):
            attempt()


def test_streamlines_are_the_same_by_index_and_by_iteration(result):
    every = list(result.streamlines)
    assert len(every) == len(result.streamlines) > 8192
    for index in (0, 8000, 8191, 8192, -1):
        assert np.array_equal(result.streamlines[index], every[index])
    assert all(map(np.array_equal, result.streamlines[5:50:7], every[5:50:7]))


def test_a_folder_that_is_no_result_is_named(tmp_path):
    with pytest.raises(fbdist.InputError, match="not an fbdist result"):
        fbdist.open_result(tmp_path)
