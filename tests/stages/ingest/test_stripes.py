"""Stripes, seams, steps and fading on real scans, and filters that leave no copy of the scan."""

import numpy as np
import pytest
import tifffile
from support import assert_same, computed, fibres, sample
from support.run import quick_run
from support.scan import stored
from support.stripes import SCANS, errors, marks_for, moved, noise, real_scan, run, tissue

from fbdist.methods.stripes import SEGMENTS, Brightness, _seams, steps, stripe_profiles


def test_marks_on_a_light_sheet_scan_lose_over_half_their_error(tmp_path):
    clean = real_scan("axons")[:48]
    marks = marks_for(clean.shape)
    del marks["faint stripes"]
    for before, after in errors(tmp_path, clean, marks.values()):
        assert after.mean() < before.mean() / 2


@pytest.mark.parametrize(("name", "first"), [("brain", 0), ("heart", 96), ("carbon", 48)])
def test_stripes_on_micro_ct_lose_over_half_their_error(tmp_path, name, first):
    clean = real_scan(name)[first : first + 48]
    ((before, after),) = errors(tmp_path, clean, [marks_for(clean.shape)["stripes"]])
    inside = tissue(name, first, clean)
    assert after[inside].mean() < before[inside].mean() / 2


@pytest.mark.parametrize("name", SCANS)
def test_a_clean_scan_is_left_nearly_alone(tmp_path, name):
    clean = real_scan(name)[:64]
    assert np.median(moved(tmp_path, clean)[tissue(name, 0, clean)]) < 1


def profiles(volume):
    """The marks along x that are found in a volume, averaged along each line."""
    segments = volume.reshape(*volume.shape[:2], SEGMENTS, -1)
    found = steps(segments[:, :-1], segments[:, 1:], Brightness.of(volume))
    return stripe_profiles(np.pad(found, ((0, 0), (0, 0), (1, 0), (0, 0))), 16).mean(2)


def test_stripes_are_measured_where_the_tissue_is_even():
    shape = 24, 96, 128
    busy = np.where(np.arange(128) < 48, 0.5, 0.01)
    stripes = 0.05 * noise((24, 96, 1), (1, 1, 0), seed=1)
    found = profiles(np.exp(busy * noise(shape, 2) + stripes))
    assert np.diff(found - stripes[..., 0]).std() < 0.25 * np.diff(stripes[..., 0]).std()


def test_the_soft_flank_of_a_fibre_is_no_seam():
    rows = np.arange(97)[:, None]
    levels = 0.5 * np.tanh((rows - 30.5) / 5) + 0.1 * (rows > 70) + 0.002 * noise((24, 97, SEGMENTS), 0)
    found = _seams(np.diff(levels, axis=1), np.ones((24, 96, SEGMENTS), bool))[0].mean(1)
    assert abs(found[70] - 0.1) < 0.01 and np.abs(found[20:40]).max() < 0.005


def test_the_seams_of_a_stitched_brain_are_levelled(tmp_path):
    brain = np.array(
        [tifffile.imread(path) for path in sorted(sample("mouse-two-photon/brain").iterdir())[100:132]]
    )
    run(tmp_path, brain, "out", stripes=True, store=True)

    def sharpest_steps(volume):
        """The mean of the twelve largest steps that run through the middle of the brain."""
        middle = np.log(volume[:, 50:140, 50:220].mean(0))
        steps = [np.median(np.diff(middle, axis=axis), 1 - axis) for axis in (0, 1)]
        return np.sort(abs(np.concatenate(steps)))[-12:].mean()

    before, after = sharpest_steps(brain), sharpest_steps(stored(tmp_path / "out", "volume"))
    print(f"seams: {before:.1%} to {after:.1%}")
    assert after < before / 2


def test_filters_need_no_copy_of_the_scan_and_give_the_same_bits_at_any_block_size(tmp_path):
    volume = fibres((20, 60, 70), (0.6, 0.3, 0.74)) * (1 + 0.1 * noise((20, 60, 1), 1))
    given = {"denoise": "1 vox", "rings": True, "stripes": True}
    kept, unstored = (
        run(tmp_path, volume, "kept", store=True, **given),
        run(tmp_path, volume, "out", {"block": 24}, **given),
    )
    assert_same(kept, unstored)
    assert (tmp_path / "kept/volume.ome.zarr").exists() and not (tmp_path / "out/volume.ome.zarr").exists()
    job = tmp_path / "out.yaml"
    assert not computed(quick_run(job))
    job.write_text(job.read_text().replace("denoise: 1 vox", "denoise: 2 vox"))
    assert "orientation" in computed(quick_run(job))
