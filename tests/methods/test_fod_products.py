import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import sh_to_sf
from scipy.spatial.transform import Rotation
from support import angles
from support.analysis import unit

from fbdist.methods import harmonics
from fbdist.methods.bingham import dispersion, fit_scatter, scatter_of
from fbdist.methods.peaks import find_peaks

TURN = Rotation.from_euler("xyz", [20, 50, 110], degrees=True).as_matrix()


def fod_of(directions, lmax=8):
    return harmonics.basis(directions, lmax).mean(0)[:, None].astype(np.float32)


def bingham_sample(kappa, beta, count=30_000):
    """By rejection from the uniform distribution, with Tariq's density exp(κ z² + β y²)."""
    random = np.random.default_rng(0)
    axes = unit(random.normal(size=(20 * count, 3)))
    kept = random.random(len(axes)) < np.exp(kappa * (axes[:, 2] ** 2 - 1) + beta * axes[:, 1] ** 2)
    return axes[kept][:count] @ TURN.T


@pytest.mark.parametrize("odi", [0.03, 0.1, 0.3])
@pytest.mark.parametrize("da", [0.0, 0.3, 0.6])
def test_odi_and_da_of_a_known_bingham_distribution_are_recovered(odi, da):
    ratio = 1 + np.tan(da * np.pi / 2)  # κ over κ − β
    kappa = np.sqrt(ratio) / np.tan(odi * np.pi / 2)
    fod = fod_of(bingham_sample(kappa, kappa - kappa / ratio), 2)
    (found_odi,), (found_da,) = dispersion(fod)
    print(f"ODI error {found_odi / odi - 1:.2%}, DA error {found_da - da:.3f}")
    assert found_odi == pytest.approx(odi, rel=0.05) and found_da == pytest.approx(da, abs=0.05)
    assert angles(fit_scatter(scatter_of(fod)).axis, TURN[:, 2]) < 2


def test_the_extremes_of_dispersion_are_finite():
    angle = np.linspace(0, np.pi, 90, endpoint=False)
    ring = np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1)
    fods = np.hstack([fod_of(TURN[:1]), fod_of(harmonics.hemisphere(2000)), fod_of(ring), np.zeros((45, 1))])
    odi, da = dispersion(fods)
    assert odi[[0, 1, 3]] == pytest.approx([0, 1, 0], abs=0.01) and da[2] > 0.99
    assert dispersion(fods, flat=True)[0][2] > 0.99


@pytest.mark.parametrize("degrees", [60, 90])
@pytest.mark.parametrize("spread", [0, 0.12])
def test_a_crossing_gives_two_peaks(degrees, spread):
    truth = np.array([(1, 0, 0), (np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0)]) @ TURN.T
    noise = spread * np.random.default_rng(0).normal(size=(5000, 3))
    directions, amplitudes = find_peaks(fod_of(unit(truth.repeat([3000, 2000], 0) + noise)))
    print("errors:", angles(directions[:2, :, 0], truth))
    assert angles(directions[:2, :, 0], truth).max() < 5 and not amplitudes[2] and not directions[2].any()


@pytest.mark.parametrize("lmax", range(2, 17, 2))
def test_ringing_is_not_a_peak_at_any_order(lmax):
    axes = unit(np.random.default_rng(lmax).normal(size=(50, 3)))
    directions, amplitudes = find_peaks(harmonics.basis(axes, lmax).T)
    assert angles(directions[0].T, axes).max() < 0.3 and not amplitudes[1:].any()
    assert amplitudes[0] == pytest.approx(harmonics.coefficient_count(lmax) / (4 * np.pi), rel=0.005)


def test_three_peaks_come_in_order_with_dipys_amplitudes():
    fod = fod_of(TURN.repeat([2, 4, 3], 0))
    directions, amplitudes = find_peaks(fod)
    assert angles(directions[..., 0], TURN[[1, 2, 0]]).max() < 0.2
    sphere = Sphere(xyz=unit(directions[..., 0]))
    theirs = sh_to_sf(fod[:, 0], sphere, sh_order_max=8, basis_type="tournier07", legacy=False)
    assert amplitudes[:, 0] == pytest.approx(theirs, rel=0.005)
