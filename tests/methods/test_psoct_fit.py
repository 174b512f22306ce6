import numpy as np
import pytest
from scipy.stats import spearmanr
from support import angles
from support.psoct import DN, axes, measure, nelder_mead, random_axes

from fbdist.methods.field import unit_directions
from fbdist.methods.psoct.angles import doubled, halved
from fbdist.methods.psoct.fit import fit_axes, view_frame
from fbdist.methods.psoct.noise import expectation_of

PAPER = [(0, "y"), (15, "y")]


def fit(axis, beams=PAPER, **options):
    """Directions, maps in their units, and the measurements, for axes (n, 3)."""
    seen = np.array([measure(axis, *beam, **options) for beam in beams])
    frames = np.array([view_frame(*beam) for beam in beams])
    field = fit_axes(list(seen[:, :, None, None]), frames, expectation_of(seen, frames))
    units = {"birefringence": 1, "residual": 10000}
    maps = {name: values.ravel() / units.get(name, 100) for name, values in field.maps.items()}
    return unit_directions(field.directions)[0, 0], maps, seen


@pytest.mark.parametrize(
    "beams",
    [PAPER, [(0, "y"), (-15, "y")], [(0, "y"), (15, "x")], [(-10, "x"), (20, "x")], [*PAPER, (-15, "x")]],
)
def test_the_whole_sphere_is_recovered_or_flagged(beams):
    lattice = axes(*np.meshgrid(np.arange(-90, 90.1, 0.5), np.arange(-90, 90.1, 0.5))).reshape(-1, 3)
    truth = np.concatenate([lattice, random_axes((50000,))])
    found, maps, _ = fit(truth, beams)
    error, off = angles(found, truth), abs(maps["birefringence"] / DN - 1)
    wrong = (error > 0.1) | (off > 0.005)
    print(f"{beams}: {wrong.sum()} of {len(truth)} are wrong")
    assert found.any(-1).all()
    assert (maps["uncertainty"][wrong] > np.maximum(0.1, error[wrong] / 4)).all()
    assert (maps["uncertainty"] > 0.1).mean() < 0.01
    if len(beams) == 3:
        assert not wrong.any()
    else:
        assert (abs(truth[wrong, 1 if beams[1][1] == "y" else 0]) < 1e-3).all()


def test_the_angle_maps_name_the_axis_across_45_and_90_degrees():
    in_plane = np.concatenate([centre + np.linspace(-1, 1, 401) for centre in (-90, -45, 45, 90)])
    truth = axes(in_plane, 25)
    found, maps, _ = fit(truth)
    assert angles(found, truth).max() < 0.01
    assert angles(axes(maps["in_plane"], maps["through_plane"]), truth).max() < 0.02
    assert maps["in_plane"].min() > -90 and maps["in_plane"].max() == 90
    inside = abs(in_plane) < 89.99
    assert abs(maps["through_plane"][inside] - 25).max() < 0.02


@pytest.mark.parametrize("noise", [{"noise": 0.01}, {"relative": 0.01}])
def test_noisy_fits_are_no_worse_than_nelder_mead_and_uncertainty_ranks_their_errors(noise):
    truth = random_axes((20000,))
    found, maps, seen = fit(truth, **noise)
    error, doubt, few = angles(found, truth), maps["uncertainty"], 600
    theirs = angles([nelder_mead(*seen[:, :, n]) for n in range(few)], truth[:few])
    by_doubt = [np.sqrt(np.mean(part**2)) for part in np.split(error[np.argsort(doubt)], 5)]
    for name, errors in (("ours", error[:few]), ("Nelder–Mead", theirs)):
        print(f"{noise} {name}: median {np.median(errors):.3f}°, {(errors > 10).mean():.1%} over 10°")
    print(
        f"RMS by fifths {np.round(by_doubt, 1)}, {(error < 2 * doubt).mean():.0%} under twice the uncertainty"
    )
    assert np.median(error[:few]) <= np.median(theirs) + 0.002  # the step of a stored direction
    assert (error[:few] > 10).mean() <= (theirs > 10).mean()
    assert spearmanr(doubt, error)[0] > 0.25 and (np.diff(by_doubt) > 0).all()
    assert 0.9 < (error < 2 * doubt).mean() < 0.99


def test_tilting_the_sample_is_followed_with_slope_one():
    tilts = np.arange(-30, 31, 10)
    means = [
        fit(axes(np.zeros(2000), t + 6.7), noise=0.01, seed=t + 30)[1]["through_plane"].mean() for t in tilts
    ]
    print(f"slope {np.polyfit(tilts, means, 1)[0]:.3f}")
    assert abs(np.polyfit(tilts, means, 1)[0] - 1) < 0.03


def test_turning_the_sample_leaves_the_through_plane_angle():
    means = []
    for turn in range(-90, 91, 15):
        found = fit(axes(np.full(2000, turn), 10), noise=0.01, seed=turn + 90)[0]
        means.append(np.degrees(np.arcsin(found[:, 2] * np.sign(found @ axes(turn, 0)))).mean())
    print(f"the through-plane angle moves by {np.ptp(means):.1f}°")
    assert abs(np.array(means) - 10).max() < 2.8 and np.ptp(means) < 2.8


@pytest.mark.parametrize("dn", [1e-12, 1, 60000])
def test_the_unit_of_birefringence_does_not_matter(dn):
    truth = random_axes((500,))
    found, maps, _ = fit(truth, dn=dn)
    assert angles(found, truth).max() < 0.1 and np.allclose(maps["birefringence"], dn, rtol=0.005, atol=0)


def test_a_pixel_without_data_has_no_direction_and_spoils_no_other():
    seen = np.array([measure(axes(np.full((1, 1, 6), 30), 20), tilt) for tilt in (0, 15)])
    seen[0, 0, ..., 0], seen[1, 1, ..., 1], seen[1, 0, ..., 2] = np.nan, np.nan, np.inf
    seen[:, 0, ..., 3], seen[:, 0, ..., 4] = 0, -DN
    frames = np.array([view_frame(0), view_frame(15)])
    field = fit_axes(list(seen), frames, expectation_of(seen.reshape(2, 2, -1), frames))
    assert field.has_fibre().ravel().tolist() == [False] * 5 + [True]
    assert not any(values[..., :5].any() for values in field.maps.values())


def test_doubling_and_halving_give_the_angle_back():
    angle = np.linspace(-400, 400, 1001, dtype=np.float32)
    _, cosine, sine = doubled(np.full_like(angle, DN), angle)
    assert abs((halved(cosine, sine) - angle + 90) % 180 - 90).max() < 1e-3
