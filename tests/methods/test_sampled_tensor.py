import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from support import angles, fibres, texture
from support.tensor import reference, with_vessel

import fbdist
from fbdist.geometry.box import Box
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.sampled import Patch, orient_sampled

AXIS = (1, 0.4, 0.2)
ALL_MAPS = ["linearity", "planarity", "normal", "eigenvalues", "eigenvectors"]


@pytest.mark.parametrize(("sigma", "rho", "radius"), [(1, 3, 4), (1, 4, 10), (2, 4, 5)])
def test_around_and_inside_an_ignored_vessel_directions_are_the_fibres(sigma, rho, radius):
    volume, distance = with_vessel(fibres((40, 64, 64), AXIS), radius)
    plain = fbdist.orientation(volume, sigma, rho).directions[12:-12]
    filled = fbdist.orientation(volume, sigma, rho, ignore=distance < 0.5).directions[12:-12]
    distance = distance[12:-12]
    near = (distance >= 3) & (distance < 8)
    errors = angles(filled, AXIS)
    print("off the wall:", errors[near].max(), "inside:", errors[distance < 0].max())
    assert np.median(angles(plain, AXIS)[near]) > 30
    assert filled.any(-1).all() and errors[near].max() < 2 and errors[distance < 3].max() < 5


def test_a_blurred_wall_that_reaches_past_its_region_still_stays_out():
    volume, distance = with_vessel(fibres((40, 64, 64), AXIS, wavelength=8), 5)
    volume = ndimage.gaussian_filter(volume, 1) + np.random.default_rng(0).normal(0, 8, volume.shape)
    errors = angles(fbdist.orientation(volume, ignore=distance < 0).directions, AXIS)[14:-14]
    print("blurred:", errors[distance[14:-14] < 8].max())
    assert errors[distance[14:-14] < 8].max() < 5


def test_a_cell_in_an_image_is_filled_in():
    image, distance = with_vessel(fibres((1, 64, 64), (1, 0.4, 0)), 6)
    filled = fbdist.orientation(image[0], 1, 4, ignore=distance[0] < 0.5).directions
    assert filled.any(-1).all() and angles(filled, (1, 0.4, 0))[distance[0] < 8].max() < 3


def test_what_is_ignored_has_no_bearing_and_far_from_it_nothing_changes():
    volume, ignore = texture((20, 30, 60)), np.zeros((20, 30, 60), bool)
    ignore[5:9, 10:14, 3:8] = True
    fields = [
        fbdist.orientation(np.where(ignore, np.float32(v), volume), 1, 2, ignore=ignore)
        for v in (0, 6e4, np.nan)
    ]
    assert all(np.array_equal(field.directions, fields[0].directions) for field in fields)
    truth = reference(volume, 1, 2)
    assert (
        angles(fields[0].directions, truth.directions)[..., 20:][truth.confidence[..., 20:] > 0.02].max()
        < 0.1
    )


def test_a_hole_makes_no_direction_in_a_flat_scan_nor_deep_in_the_background():
    _, distance = with_vessel(np.zeros((12, 40, 40)), 4)
    assert not fbdist.orientation(np.full(distance.shape, 77, np.uint8), ignore=distance < 0).directions.any()
    ignore = np.broadcast_to(np.arange(70) >= 30, (30, 30, 70))
    found = fbdist.orientation(fibres(ignore.shape, AXIS) * ~ignore, 1, 3, ignore=ignore).directions[
        14:16, 14:16
    ]
    assert found[..., :36, :].any(-1).all() and not found[..., 44:, :].any()
    assert angles(found, AXIS)[..., 12:].max() < 5


VOLUME = texture((34, 110, 200))
VOLUME[20, 50, 100] = np.nan
IGNORED = texture(VOLUME.shape, seed=1)[:, :, :] * (np.arange(200) < 70) > 170


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_box_with_its_halo_gives_the_bits_of_the_whole(data):
    depth = data.draw(st.sampled_from([34, 34, 1]))
    scale, stride, spacing = data.draw(
        st.sampled_from(
            [
                (Scale(0.8, 1.5), (1, 1, 1), (1, 1, 1)),
                (Scale(3, 3.2), (2, 2, 2), (3, 3, 3)),
                (Scale(2, 4, (2, 1, 1)), (1, 3, 4), (1, 2, 2)),
            ]
        )
    )
    whole, spacing = Box.of((depth, *VOLUME.shape[1:])), (spacing[0] if depth > 1 else 1, *spacing[1:])
    coarse = whole.coarsened(stride).shape
    start = tuple(data.draw(st.integers(0, n - 1)) for n in coarse)
    box = Box(start, tuple(data.draw(st.integers(a + 1, n)) for a, n in zip(start, coarse, strict=True)))

    def solved(keep):
        outer = keep.grown(scale.halo).clipped(whole)
        patch = Patch(VOLUME[outer.slices], outer, whole.shape, IGNORED[outer.slices])
        found = orient_sampled(patch, scale, Normalisation(), 0.3, keep, stride, spacing, with_shape=True)
        return np.concatenate([found.field, found.shape])

    assert np.array_equal(solved(box.scaled(stride).clipped(whole)), solved(whole)[:, *box.slices])


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i2", "i8", "f2", "f8"])
def test_every_numeric_type_gives_the_same_bits(dtype):
    volume = np.rint(VOLUME[:12, :20, :20])
    first, second = (fbdist.orientation(v, maps=["normal"]) for v in (volume, volume.astype(dtype)))
    assert np.array_equal(first.normal, second.normal)


def test_a_missing_voxel_masks_the_same_reach_as_in_the_dense_kernel():
    volume = VOLUME[:, 30:70, 80:120]
    dense, sampled = fbdist.orientation(volume, 1, 1), fbdist.orientation(volume, 1, 1, maps=["normal"])
    assert np.array_equal(dense.fa == 0, sampled.fa == 0) and not sampled.normal[dense.fa == 0].any()


@pytest.mark.parametrize("truncate", [4, 2])
def test_the_shape_maps_are_those_of_numpy(truncate):
    volume = VOLUME[:18, :24, :40]
    smooth = {"mode": "nearest", "truncate": truncate}
    ramp = ndimage.gaussian_filter1d(np.arange(21.0), 1, order=1, **smooth)[10]
    orders = (0, 0, 1), (0, 1, 0), (1, 0, 0)
    gradient = (
        np.stack([ndimage.gaussian_filter(volume.astype(float), 1, o, **smooth) for o in orders], -1) / ramp
    )
    tensor = ndimage.gaussian_filter(
        gradient[..., None] * gradient[..., None, :], 2, axes=(0, 1, 2), **smooth
    )
    values, vectors = np.linalg.eigh(tensor)
    values, vectors = values[..., ::-1], vectors[..., ::-1].swapaxes(-1, -2)
    field = fbdist.orientation(volume, 1, 2, maps=ALL_MAPS, truncate=truncate)
    assert np.abs((field.eigenvalues - values) / values[..., :1]).max() < 1e-3
    assert np.abs(field.linearity - (values[..., 1] - values[..., 2]) / values[..., 0]).max() < 1e-3
    assert np.abs(field.planarity - (values[..., 0] - values[..., 1]) / values[..., 0]).max() < 1e-3
    clear = (field.linearity > 0.02) & (field.planarity > 0.02)
    assert angles(field.eigenvectors, vectors)[clear].max() < 0.1
    assert np.allclose(np.linalg.norm(field.eigenvectors[clear], axis=-1), 1, atol=1e-4)
    assert np.array_equal(field.normal, field.eigenvectors[..., 0, :])
    assert (
        angles(fbdist.orientation(volume, 1, 2, truncate=truncate).directions, vectors[..., 2, :])[
            clear
        ].max()
        < 0.1
    )


@pytest.mark.parametrize(
    "wrong",
    [{"ignore": np.zeros((3, 3), bool)}, {"maps": ["roundness"]}, {"maps": ["planarity"]}, {"truncate": 0}],
)
def test_options_that_make_no_sense_are_refused(wrong):
    with pytest.raises(fbdist.InputError, match=f"{next(iter(wrong))}: "):
        fbdist.orientation(VOLUME[0], **wrong)
