import numpy as np
import pytest
from scipy import ndimage
from support import angles, assert_same, run_job, texture
from support.analysis import unit

import fbdist
from fbdist.methods.tensor.recipe import Recipe

#: Table 2 of Kjer et al. 2025.
SIGMAS, RHOS = (3, 2.75, 2.5, 1.5, 1.5, 1, 1, 0.5), (5.5, 4.5, 3.5, 3.5, 2.5, 2.5, 1.5, 1)


def one_scale(volume, sigma, rho, gamma=0.3):
    orders = (0, 0, 1), (0, 1, 0), (1, 0, 0)
    gradient = [
        ndimage.gaussian_filter(volume.astype(float), sigma, order, mode="nearest") for order in orders
    ]
    gradient = np.stack(gradient, -1)
    products = gradient[..., :, None] * gradient[..., None, :]
    values, vectors = np.linalg.eigh(ndimage.gaussian_filter(products, rho, mode="nearest", axes=(0, 1, 2)))
    like = np.exp(-values / values.sum(-1, keepdims=True) / gamma)
    return np.sqrt(4.5 * like.var(-1) / (like**2).sum(-1)), vectors[..., 0]


def test_the_scale_space_is_the_papers_rule_at_any_block_size(tmp_path):
    volume = texture((20, 28, 44), smoothing=(1.2, 1.2, 2.5))
    result = run_job(tmp_path, volume, orientation={"scales": "kjer"})
    fa, directions = map(np.array, zip(*map(one_scale, [volume] * 8, SIGMAS, RHOS), strict=True))
    scores = fa / fa.max((1, 2, 3), keepdims=True)
    second, first = np.sort(scores, 0)[-2:]
    clear, winner = first - second > 3e-4, scores.argmax(0)
    assert clear.mean() > 0.98 and len(np.unique(winner)) >= 6
    assert np.array_equal(result.maps["scale"][...][clear], winner[clear])
    assert result.maps["fa"][...][clear] == pytest.approx(np.choose(winner, fa)[clear], abs=2e-4)
    errors = angles(result.directions[...], np.choose(winner[..., None], directions))
    assert np.quantile(errors[clear], 0.999) < 0.1
    assert_same(
        result, run_job(tmp_path, volume, name="cut", orientation={"scales": "kjer"}, execution={"block": 13})
    )


def thin_and_thick_axons(shape=(48, 64, 112), noise=0.04):
    """Thick axons on the left, and on the right thin ones whose direction changes from sheet to sheet."""
    random = np.random.default_rng(0)
    z, y, x = np.indices(shape, float)
    thin, turn = x >= shape[2] // 2, np.where(y // 8 % 2, 0.7, -0.7)
    slope, spacing = np.where(thin, turn, 0.2), np.where(thin, 4, 24)
    across = np.hypot(
        (x - slope * z) / np.hypot(1, slope) % spacing - spacing / 2, y % spacing - spacing / 2 + 0.5
    )
    brightness = np.where(thin, np.exp(-(across**2) / 1.6), 1 / (1 + np.exp(across - 8)))
    truth = unit(np.stack([slope, 0 * x, 1 + 0 * x], -1))
    inside = (brightness > 0.5) & (np.abs(z - shape[0] / 2) < 12) & (np.abs(x - shape[2] / 2) > 8)
    return (brightness + noise * random.normal(size=shape)).astype(np.float32), truth, inside


def test_on_thin_and_thick_axons_it_beats_every_single_scale(tmp_path):
    volume, truth, inside = thin_and_thick_axons()

    def error(directions):
        return np.where(directions.any(-1), angles(directions, truth), 90)[inside].mean()

    singles = [error(fbdist.orientation(volume, s, r).directions) for s, r in zip(SIGMAS, RHOS, strict=True)]
    together = error(run_job(tmp_path, volume, orientation={"scales": "kjer"}).directions[...])
    print("scale space:", together, "single scales:", np.round(singles, 2))
    assert together < min(singles)


def test_a_job_with_scales_reruns_from_its_own_copy_and_refuses_a_single_scale_too(tmp_path):
    scales = [{"sigma": "1 vox", "rho": "2 um"}, {"sigma": "0.5 vox", "rho": "1 vox"}]
    run_job(tmp_path, texture((1, 40, 40)), orientation={"scales": scales})
    again = fbdist.run(tmp_path / "out/job.yaml", workers=0)
    assert set(np.unique(again.maps["scale"][...])) == {0, 1}
    with pytest.raises(fbdist.InputError, match=r"orientation\.rho: cannot go with scales"):
        run_job(tmp_path, texture((8, 8, 8)), orientation={"scales": "kjer", "rho": "2 vox"})


def test_with_stride_auto_the_search_for_the_maxima_ends_at_clear_fibres(tmp_path, monkeypatch):
    volume = texture((40, 64, 128)).astype(np.float32)
    volume[:, :, :64] = ndimage.gaussian_filter(volume[:, :, :1], (1, 1, 0))
    scales = [{"sigma": "1.5 vox", "rho": "2.5 vox"}, {"sigma": "1 vox", "rho": "1.5 vox"}]
    searched, search = [], Recipe.largest_fa
    monkeypatch.setattr(
        Recipe, "largest_fa", lambda *given: searched.append(given[-1].size) or search(*given)
    )
    job = {"orientation": {"scales": scales, "stride": "auto"}}
    whole = run_job(tmp_path, volume, output="whole", **job)
    searched.clear()
    result = run_job(tmp_path, volume, output="cut", execution={"block": 32}, **job)
    assert 0 < sum(searched) <= 2 * 32**3
    assert_same(whole, result)
    fa = [one_scale(volume, *pair)[0] for pair in ((1.5, 2.5), (1, 1.5))]
    first, second = (each / each.max() for each in fa)
    clear = abs(first - second) > 0.002
    assert clear.mean() > 0.4 and np.array_equal(result.maps["scale"][...][clear], (second > first)[clear])


def test_in_memory_it_gives_the_values_of_a_run(tmp_path):
    volume, pairs = texture((12, 20, 37)), [(1.5, 2.5), (0.5, 1)]
    scales = [{"sigma": f"{sigma} vox", "rho": f"{rho} vox"} for sigma, rho in pairs]
    result, field = (
        run_job(tmp_path, volume, orientation={"scales": scales}),
        fbdist.orientation(volume, scales=pairs),
    )
    assert np.array_equal(field.scale, result.maps["scale"][...]) and 0 < field.scale.mean() < 1
    assert np.array_equal(field.fa, result.maps["fa"][...])
    assert field.directions == pytest.approx(result.directions[...], abs=5e-5)
    assert fbdist.orientation(volume[0], scales="kjer").scale.shape == (20, 37)


@pytest.mark.parametrize(
    "wrong", [{"scales": "all"}, {"scales": []}, {"scales": [(1, 2), (1,)]}, {"scales": "kjer", "rho": 2}]
)
def test_in_memory_scales_that_make_no_sense_are_refused(wrong):
    with pytest.raises(fbdist.InputError, match="scales: "):
        fbdist.orientation(texture((4, 8, 8)), **wrong)
