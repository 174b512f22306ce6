import numpy as np
import pytest
import tifffile
from structure_tensor import eig_special_2d, structure_tensor_2d
from support import angles, fibres, run_job, sample, texture

import fbdist
from fbdist.geometry.box import Box
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.volume import orient


def y_up(degrees):
    turn = np.radians(degrees)
    return np.stack([np.cos(turn), -np.sin(turn), 0 * turn], -1)


@pytest.mark.parametrize(("shape", "sigma", "rho"), [((90, 1100), 1, 4), ((70, 45), 2, 15), ((3, 5), 1, 2)])
def test_the_plane_tensor_is_the_reference_packages(shape, sigma, rho):
    image = texture(shape)
    (small, large), (y, x) = eig_special_2d(structure_tensor_2d(image.astype(float), sigma, rho))
    field = fbdist.orientation(image, sigma, rho)
    confidence = (large - small) / large
    assert np.abs(field.confidence - confidence).max() < 2e-3
    assert angles(field.directions, np.stack([x, y, 0 * x], -1))[confidence > 0.02].max() < 0.05


@pytest.mark.parametrize("degrees", [0, 30, 45, 90, 135, 179])
def test_a_plain_derivative_finds_every_angle(degrees):
    image = fibres((1, 80, 80), y_up(degrees), wavelength=16)[0]
    assert angles(fbdist.orientation(image, 0, 4).directions[20:-20, 20:-20], y_up(degrees)).max() < 0.5


def test_oblong_pixels_and_section_thickness_do_not_bend_directions():
    image = fibres((1, 80, 160), y_up(30), (1, 2, 1), wavelength=16)
    thin, thick = (orient(image, Scale(2, 6, (z, 2, 1)), Normalisation()) for z in (0.1, 50))
    assert np.array_equal(thin, thick)
    assert angles(np.moveaxis(thin[:3, 0, 20:-20, 40:-40], 0, -1), y_up(30)).max() < 0.5


@pytest.mark.parametrize("stride", [1, 3])
def test_any_part_of_a_plane_equals_the_whole(stride):
    image, scale, random = texture((1, 150, 700)), Scale(1, 3), np.random.default_rng(0)
    whole = orient(image, scale, Normalisation())
    for _ in range(20):
        (j, j2), (i, i2) = (sorted(random.choice(n + 1, 2, replace=False).tolist()) for n in (150, 700))
        box = Box((0, j, i), (1, j2, i2))
        read = box.grown(scale.halo).clipped(Box.of(image.shape))
        part = orient(
            image[read.slices], scale, Normalisation(), 0.3, box.relative_to(read), (1, stride, stride)
        )
        assert np.array_equal(part, whole[:, :, j:j2:stride, i:i2:stride])


def test_flat_and_missing_pixels_have_no_direction_and_do_not_spread():
    image = texture((100, 100))
    image[:, :40], image[70, 70] = 5, np.nan
    field = fbdist.orientation(image, 0, 2)
    assert np.isfinite(field.directions).all() and np.isfinite(field.fa).all()
    assert not field.directions[:, :30].any() and not field.directions[70, 70].any()
    assert field.directions[:60, 45:].any(-1).mean() > 0.999


def test_collagen_matches_orientationj(tmp_path):
    folder = sample("collagen")
    result = run_job(tmp_path, folder / "collagen.tif", orientation={"sigma": "0.5 vox", "rho": "1.5 vox"})
    coherent = tifffile.imread(folder / "coherency.tif") > 0.5
    error = angles(result.directions[0], y_up(tifffile.imread(folder / "orientation.tif")))[coherent]
    print(f"median difference {np.median(error):.2f}°")
    assert result.directions[0].any(-1)[coherent].all() and np.median(error) < 2


def test_turning_or_mirroring_collagen_turns_or_mirrors_the_answer():
    image = tifffile.imread(sample("collagen") / "collagen.tif").astype(np.float32)
    field = fbdist.orientation(image, 0, 3)
    turned = np.rot90(fbdist.orientation(np.rot90(image), 0, 3).directions, -1)[..., [1, 0, 2]] * [-1, 1, 1]
    mirrored = fbdist.orientation(image[:, ::-1], 0, 3).directions[:, ::-1] * [-1, 1, 1]
    for other in (turned, mirrored):
        assert angles(other, field.directions)[field.confidence > 0.01].max() < 0.01
