"""Stripes, seams, steps and fading on real scans, and filters that leave no copy of the scan."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import angles, assert_same, computed, fibres, sample, write_job
from support.run import quick_run
from support.scan import stored

FAST = {"orientation": {"sigma": "1 vox", "rho": "3 vox"}, "pyramids": False}


def run(folder, volume, name, execution=None, **given):
    return quick_run(
        write_job(
            folder, volume.astype(np.float32), name=name, input=given, execution=execution or {}, **FAST
        )
    )


def noise(shape, sigma):
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), sigma)
    return values / values.std()


MARKS = {
    "stripes": 1 + 0.15 * noise((48, 120, 1), (1.5, 1.5, 0)),
    "shadows that come and go": 1 + 0.1 * noise((48, 120, 120), (1, 1, 60)),
    "seams": 1 + 0.3 * (np.arange(120) % 40 / 40) + 0.3 * (np.arange(120) % 30 / 30)[:, None],
    "steps": 1 + 0.08 * noise((48, 1, 1), 0),
    "fading": np.exp(-np.arange(48) / 30)[:, None, None],
}


def test_marks_on_a_light_sheet_scan_lose_over_half_their_error(tmp_path):
    clean = tifffile.imread(sample("axons-light-sheet/axons.tif"))[:48]
    truth = run(tmp_path, clean, "clean").directions[...]
    for n, (kind, marks) in enumerate(MARKS.items()):
        spoilt, mended = (run(tmp_path, clean * marks, f"{n}{on}", stripes=on) for on in (False, True))
        before, after = (angles(each.directions[...], truth).mean() for each in (spoilt, mended))
        print(f"{kind}: {before:.1f}° to {after:.1f}°")
        assert after < before / 2


@pytest.mark.parametrize(
    "name", ["axons-light-sheet/axons.tif", "carbon-micro-ct/fiberform.tif", "mouse-micro-ct/sample.tif"]
)
def test_a_clean_scan_is_left_nearly_alone(tmp_path, name):
    clean = tifffile.imread(sample(name))[:64]
    plain, filtered = (run(tmp_path, clean, str(on), stripes=on).directions[...] for on in (False, True))
    print(f"{name}: moved {np.median(angles(plain, filtered)):.2f}°")
    assert np.median(angles(plain, filtered)) < 1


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
