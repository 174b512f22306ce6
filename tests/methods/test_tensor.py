import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import angles, fibres, texture
from support.tensor import reference

import fbdist
from fbdist.geometry.box import Box
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.volume import orient

VOLUME = texture((37, 75, 290))


@pytest.mark.parametrize(
    ("sigma", "rho", "gamma"), [(1, 4, 0.3), (0.5, 2.5, 0.35), (3, 5.5, 0.25), (1, 2, 0.05)]
)
def test_the_tensor_agrees_with_the_reference_up_to_the_faces(sigma, rho, gamma):
    volume = VOLUME[:, :, :70]
    field, truth = fbdist.orientation(volume, sigma, rho, gamma=gamma), reference(volume, sigma, rho, gamma)
    assert angles(field.directions, truth.directions)[truth.confidence > 0.02].max() < 0.1
    assert np.abs(field.fa - truth.fa).max() < 1e-3
    assert np.abs(field.confidence - truth.confidence).max() < 1e-3
    assert field.directions.dtype == np.float32
    assert np.allclose(np.linalg.norm(field.directions, axis=-1)[truth.confidence > 0.002], 1, atol=1e-6)


@pytest.fixture(scope="module")
def whole():
    return orient(VOLUME, Scale(0.8, 1.5), Normalisation())


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_box_with_its_halo_gives_the_bits_of_the_whole(whole, data):
    scale = Scale(0.8, 1.5)
    start = tuple(data.draw(st.integers(0, n - 1)) for n in VOLUME.shape)
    stop = tuple(data.draw(st.integers(a + 1, n)) for a, n in zip(start, VOLUME.shape, strict=True))
    stride = data.draw(st.sampled_from([(1, 1, 1), (2, 2, 2), (1, 3, 4)]))
    box = Box(start, stop)
    outer = box.grown(scale.halo).clipped(Box.of(VOLUME.shape))
    part = orient(VOLUME[outer.slices], scale, Normalisation(), keep=box.relative_to(outer), stride=stride)
    expected = whole[(slice(None), *box.slices)][:, :: stride[0], :: stride[1], :: stride[2]]
    assert part.tobytes() == expected.tobytes()


@pytest.mark.parametrize(
    ("gain", "offset", "dtype"),
    [
        (1e-9, 0, "f4"),
        (1e9, 0, "f4"),
        (1e-25, 0, "f4"),
        (1e200, 0, "f8"),
        (1, 6e4, "f4"),
        (1, 1e12, "f8"),
        (-1, 0, "f4"),
    ],
)
def test_scale_and_offset_of_the_intensity_change_no_direction(gain, offset, dtype):
    volume = np.rint(VOLUME[:, :40, :40]).astype(np.float64)
    plain = fbdist.orientation(volume.astype(np.float32))
    changed = fbdist.orientation((volume * gain + offset).astype(dtype))
    clear = plain.confidence > 0.02
    assert changed.directions[clear].any(-1).all()
    assert angles(plain.directions, changed.directions)[clear].max() < 0.1


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i8", "f2"])
def test_every_numeric_type_gives_the_same_bits(dtype):
    volume = np.rint(VOLUME[:12, :20, :20])
    assert np.array_equal(
        fbdist.orientation(volume.astype(dtype)).directions, fbdist.orientation(volume).directions
    )


@pytest.mark.parametrize(
    "axis", [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0, 1, -1), (1, 0, 1), (1, 1, 1)]
)
def test_axis_aligned_and_diagonal_fibres_get_their_axis(axis):
    directions = fbdist.orientation(fibres((36, 36, 36), axis), 1, 2).directions[12:-12, 12:-12, 12:-12]
    assert np.allclose(np.linalg.norm(directions, axis=-1), 1)
    assert angles(directions, axis).max() < 0.01


def test_flat_regions_and_plain_ramps_have_no_direction():
    ramp = np.add.outer(np.add.outer(np.arange(40.0), 2 * np.arange(40.0)), 3 * np.arange(40.0))
    for volume in (np.zeros((9, 9, 9)), np.full((9, 9, 9), 1e-7), np.full((9, 9, 9), np.nan)):
        field = fbdist.orientation(volume)
        assert not field.directions.any() and not field.fa.any() and not field.confidence.any()
    assert not fbdist.orientation(ramp, 1, 2).directions[12:-12, 12:-12, 12:-12].any()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_missing_voxel_masks_exactly_the_reach_of_the_filters(bad):
    volume = VOLUME[:, :40, :40].copy()
    clean = fbdist.orientation(volume, 1, 1)
    volume[18, 20, 22] = bad
    field = fbdist.orientation(volume, 1, 1)
    reached = np.zeros(volume.shape, bool)
    reached[10:27, 12:29, 14:31] = True
    assert np.isfinite(field.directions).all() and np.isfinite(field.fa).all()
    assert not field.directions[reached].any()
    assert np.abs(field.fa - clean.fa)[~reached].max() < 1e-4


def test_a_tensor_with_no_preferred_axis_has_no_direction():
    z, y, x = np.ogrid[-15:16, -15:16, -15:16]
    field = fbdist.orientation(np.exp(-(x * x + y * y + z * z) / 20), 1, 2)
    assert not field.directions[15, 15, 15].any() and field.fa[15, 15, 15] < 1e-3


def test_an_array_that_is_no_volume_is_refused():
    with pytest.raises(fbdist.InputError, match="shape"):
        fbdist.orientation(np.zeros((2, 3, 4, 5)))
    with pytest.raises(fbdist.InputError, match="rho"):
        fbdist.orientation(VOLUME, rho=-1)
