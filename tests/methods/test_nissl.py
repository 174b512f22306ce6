import numpy as np
import pytest
from scipy import ndimage
from support.nissl import gyrus_section, tiles_of, white_matter_image

from fbdist.methods.binning import cell_means
from fbdist.methods.field import stored_directions
from fbdist.methods.nissl.cells import between_classes, near_cells, white_matter
from fbdist.methods.nissl.godf import angle_between, measure_tiles
from fbdist.methods.nissl.tissue import TissueFinder, pixel_noise
from fbdist.phantoms.nissl import GLASS

ANGLES = (0, 1, 22, 45, 67, 89, 90, 112, 135, 157, 179)


@pytest.fixture(scope="module")
def straight_images():
    return {angle: white_matter_image((1200, 1200), angle, seed=100 + angle) for angle in ANGLES}


def stored(degrees):
    turn = np.radians(degrees)
    return stored_directions(np.stack([np.cos(turn), -np.sin(turn), 0 * turn]))


def test_tile_peaks_are_within_three_degrees_at_every_angle(straight_images):
    tiles = {angle: tiles_of(image) for angle, image in straight_images.items()}
    medians = [np.median(angle_between(found.peak_angle, angle)) for angle, found in tiles.items()]
    print(f"median errors {min(medians):.2f}° to {max(medians):.2f}°")
    assert max(medians) < 3
    assert all(np.isnan(found.second_peak_angle).mean() > 0.95 for found in tiles.values())
    assert all(((found.peak_angle >= 0) & (found.peak_angle < 180)).all() for found in tiles.values())


@pytest.mark.parametrize(("tile", "least"), [(200, 0.92), (100, 0.92), (50, 0.88)])
def test_the_interval_covers_the_truth_in_about_95_percent_of_tiles(straight_images, tile, least):
    tiles = {angle: tiles_of(image, tile) for angle, image in straight_images.items()}
    errors = np.array([angle_between(found.peak_angle, angle) for angle, found in tiles.items()])
    widths = np.array([found.peak_interval for found in tiles.values()])
    covered = (errors <= widths / 2)[np.isfinite(errors)]
    print(f"{tile} um: {covered.mean():.1%} of {covered.size}, median width {np.nanmedian(widths):.1f}°")
    assert least <= covered.mean() <= 0.98


@pytest.mark.parametrize(("pair", "most"), [((20, 110), 3), ((170, 50), 5)])
def test_a_crossing_gives_both_peaks(pair, most):
    """The window blends rows that touch, which draws the peaks of an acute crossing together."""
    tiles = tiles_of(white_matter_image((1200, 1200), *pair))
    peaks = np.stack([tiles.peak_angle, tiles.second_peak_angle])
    errors = np.array([np.nanmin(angle_between(peaks, angle), 0) for angle in pair])
    print(f"both in {(errors < 15).all(0).mean():.0%}, median error {np.median(errors):.1f}°")
    assert (errors < 15).all(0).mean() > 0.9 and np.median(errors) < most


def test_one_and_179_degrees_are_coherent_and_peak_at_zero():
    tiles = measure_tiles(stored(np.tile([1.0, 179.0], (40, 20))), (40, 40), (4, 4))
    assert tiles.coherence[0, 0] == pytest.approx(np.cos(np.radians(2)), abs=1e-4)
    assert angle_between(tiles.peak_angle[0, 0], 0) < 0.01 and tiles.godf[0, 0, 0] == 1


def test_the_godf_is_the_histogram_of_angles_and_peaks_lie_between_bins():
    degrees = np.random.default_rng(0).normal(100.9, 10, (300, 300))
    tiles = measure_tiles(stored(degrees), (300, 300), (4, 4))
    expected = np.histogram(degrees, np.arange(-1.5, 179, 3))[0] / degrees.size
    assert np.abs(tiles.godf[:, 0, 0] - expected).max() < 5e-4
    assert tiles.peak_angle[0, 0] == pytest.approx(100.9, abs=0.2)


def test_an_empty_tile_has_no_angle():
    tiles = measure_tiles(np.zeros((3, 10, 10), np.int16), (10, 10), (2, 2))
    assert np.isnan([tiles.peak_angle, tiles.peak_interval]).all() and not tiles.godf.any()


@pytest.mark.parametrize("rho", [(15.0, 15.0), (3.5, 9.2)])
def test_near_cells_means_within_rho(rho):
    cells = np.random.default_rng(0).random((120, 130)) < 0.001
    distance = ndimage.distance_transform_edt(~cells, 1 / np.array(rho))
    assert np.array_equal(near_cells(cells, rho), distance <= 1 + 1e-9)


def test_otsu_leaves_the_least_variance_within_classes():
    random = np.random.default_rng(0)
    values = np.concatenate([random.normal(80, 25, 500), random.normal(180, 20, 3000)]).astype(np.uint8)

    def within(threshold):
        return sum(
            part.var() * part.size for part in (values[values < threshold], values[values > threshold])
        )

    assert within(between_classes(values)) <= 1.0001 * min(map(within, np.arange(60.5, 200)))


def test_white_matter_has_its_holes_filled_and_is_never_halved():
    tissue, sizes = np.ones((20, 20), bool), np.random.default_rng(0).lognormal(5, 0.2, (20, 20))
    assert white_matter(sizes, tissue, 200)[0].all()
    truth = np.pad(np.ones((12, 12), bool), 4)
    sizes[~truth] *= 5
    sizes[10, 10] *= 5
    assert np.array_equal(white_matter(sizes, tissue, 200)[0], truth)


def classified(image):
    finder, overview = TissueFinder((5, 5), 15), cell_means(image, (5, 5))
    stain = finder.stain(lambda: [overview], pixel_noise([image]) / 5, None)
    return stain, finder.classify(overview, stain)[0]


@pytest.mark.parametrize("dark", [True, False])
@pytest.mark.parametrize("fill", [None, 0, 255, np.nan])
def test_tissue_is_found_whatever_lies_around_it(dark, fill):
    image, truth = gyrus_section((1000, 1000))
    image = (image if dark else 255 - image).astype(np.float32)
    if fill is not None:
        image[truth.kind == GLASS] = fill
    stain, tissue = classified(image)
    depth = ndimage.distance_transform_edt(truth.kind[2::5, 2::5] != GLASS, 5)
    assert stain.dark == dark and not tissue[depth < 35].any() and tissue[depth > 90].mean() > 0.99


def test_noisy_glass_with_dust_is_not_tissue():
    image = np.random.default_rng(0).normal(240, 4, (1000, 1000))
    assert not classified(image)[1].any()
    image[300:308, 500:508] = 30
    assert not classified(image)[1].any()
