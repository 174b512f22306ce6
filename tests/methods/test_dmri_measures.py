import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.sims.voxel import multi_tensor

from fbdist.methods.dmri import comparison
from fbdist.methods.dmri.cleaning import signal_mask
from fbdist.methods.dmri.gradients import Gradients
from fbdist.methods.dmri.micro_fa import micro_fa
from fbdist.methods.harmonics import hemisphere

X, Y, Z = np.eye(3)


@pytest.mark.parametrize(
    "axial, radial, b",
    [(1.7e-3, 2e-4, (1000, 2500)), (6e-4, 2e-4, (3000, 8000)), (5e-4, 2e-5, (2000, 4000, 9700))],
)
@pytest.mark.parametrize("fibres", [[(0, 0)], [(0, 0), (90, 0), (90, 90)]], ids=["parallel", "crossing"])
def test_microscopic_fa_is_that_of_one_fibre_however_they_cross(axial, radial, b, fibres):
    values = np.concatenate([np.zeros(6), np.repeat(b, 60)])
    vectors = np.concatenate([np.zeros((6, 3)), *[hemisphere(60)] * len(b)])
    count = len(fibres)
    clean = multi_tensor(
        gradient_table(values, bvecs=vectors),
        np.tile([axial, radial, radial], (count, 1)),
        angles=fibres,
        fractions=[100 / count] * count if count == 1 else [30, 30, 40],
        snr=None,
    )[0]
    noisy = np.hypot(
        *(np.random.default_rng(0).normal(0, 1 / 50, (2, 200, len(clean))) + np.outer([1, 0], clean)[:, None])
    )
    gradients = Gradients.of(values, vectors)
    found = micro_fa(np.vstack([clean, noisy]), gradients, gradients.shells)
    true = (axial - radial) / np.sqrt(axial**2 + 2 * radial**2)
    print(f"true {true:.3f}, clean {found[0]:.2f}, noisy {found[1:].mean():.3f} ± {found[1:].std():.3f}")
    assert abs(found[0] - true) < 0.02 and abs(found[1:].mean() - true) < 0.05


def test_jittered_b_values_form_shells_and_a_weak_one_is_a_b0():
    b = np.array([110, *(4000 + 15 * np.arange(8)), *(9600 + 30 * np.arange(8))], float)
    gradients = Gradients.of(b, hemisphere(17))
    assert gradients.unweighted.tolist() == [0]
    assert [(round(shell.b, -2), len(shell.volumes)) for shell in gradients.shells] == [(4100, 8), (9700, 8)]


def test_the_mask_drops_noise_but_not_dark_tissue():
    random, ball = np.random.default_rng(0), np.linalg.norm(np.indices((20, 20, 20)).T - 10, axis=-1) < 6
    noise = random.rayleigh(0.02, (2, 20, 20, 20))
    assert (signal_mask(ball + noise[0], 0.4 * ball + noise[1]) == ball).mean() > 0.999
    tissue = 0.2 + ball
    assert signal_mask(tissue + noise[0], 0.4 * tissue + noise[1]).all()


def test_one_peak_between_two_fibres_misses_one_of_them():
    left, right = np.cos(0.3) * X + np.sin(0.3) * Y, np.cos(0.3) * X - np.sin(0.3) * Y
    true = np.array([[left, right, 0 * X], [X, 0 * X, 0 * X]])
    errors = comparison.peak_errors(true, np.array([[-2 * X, 0 * X, 0 * X], [Z, X, Y]]))
    assert np.allclose(errors.angle, [np.degrees(0.3), 0])
    assert (errors.missed.tolist(), errors.extra.tolist()) == ([1, 0], [0, 2])


def test_track_overlap_counts_voxels_and_weighs_them():
    dice, weighted, _ = comparison.track_overlap(np.array([8, 1, 1, 0]), np.array([3, 0, 0, 1]))
    assert (dice, weighted) == pytest.approx((2 / 5, (0.8 + 0.75) / 2))
