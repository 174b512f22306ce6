import numpy as np
from support import run_job, texture

SCAN = np.rint(texture((20, 24, 28))).astype(np.uint8)


def test_every_condition_of_a_mask_must_hold(tmp_path):
    free = run_job(tmp_path, SCAN, name="free")
    limits = {"min_intensity": 90.5, "max_intensity": 170, "min_fa": 0.2, "min_confidence": 0.15}
    masked = run_job(tmp_path, SCAN, mask=limits)
    kept = (
        (SCAN > 90) & (SCAN <= 170) & (free.maps["fa"][...] >= 0.2) & (free.maps["confidence"][...] >= 0.15)
    )
    assert 0.1 < kept.mean() < 0.7
    assert np.array_equal(masked.maps["mask"][...], kept)
    assert np.array_equal(masked.directions[...], free.directions[...] * kept[..., None])
    assert np.array_equal(masked.maps["fa"][...], free.maps["fa"][...] * kept)


def test_a_stride_keeps_every_nth_voxel_in_its_place(tmp_path):
    full = run_job(tmp_path, SCAN, name="full", mask={"min_intensity": 90})
    coarse = run_job(
        tmp_path, SCAN, orientation={"stride": 3}, mask={"min_intensity": 90}, execution={"block": 4}
    )
    assert np.array_equal(coarse.directions[...], full.directions[::3, ::3, ::3])
    assert (coarse.directions.voxel_size_um, coarse.directions.origin_um) == ((3, 3, 3), (0, 0, 0))
