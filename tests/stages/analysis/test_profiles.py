import numpy as np
import pytest
from dipy.stats.analysis import afq_profile
from dipy.tracking.streamline import orient_by_streamline
from support.analysis import along, helices, places, read_table, run_field

import fbdist


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def test_a_profile_is_dipys(tmp_path):
    shape = 40, 32, 32
    x, _, z = places(shape)
    tracking = {"seeds": {"spacing": "3 vox", "mask": {"box": {a: ["10 vox", "22 vox"] for a in "yx"}}}}
    result = run_field(
        tmp_path,
        helices(shape, 0.05),
        0.5 + 0.3 * np.sin(z / 6) + 0.005 * x,
        tracking=tracking,
        analysis={"profiles": {"all": {"points": 30}}},
    )
    lines = orient_by_streamline(
        [line + 1 for line in result.streamlines], np.linspace([17, 17, 0], [17, 17, 41], 12)
    )
    theirs = afq_profile(np.pad(result.maps["fa"][...].T, 1, "edge"), lines, np.eye(4), n_points=30)
    rows = read_table(tmp_path / "out/tables/profiles.csv")
    assert column(rows, "mean") == pytest.approx(theirs, abs=1e-4) and np.ptp(theirs) > 0.5
    assert set(column(rows, "streamlines")) == {len(lines)}


def test_a_profile_runs_from_its_first_region_to_its_last(tmp_path):
    shape = 4, 8, 60
    _, y, x = np.indices(shape)
    regions = {"far": {"box": {"x": ["50 vox", "55 vox"]}}, "near": {"box": {"x": ["5 vox", "11 vox"]}}}
    regions |= {"low": {"box": {"y": ["0 vox", "2 vox"]}}, "high": {"box": {"y": ["6 vox", "8 vox"]}}}
    profiles = {
        "back": {"through": ["far", "near"], "clip": True, "points": 5},
        "none": {"through": ["low", "high"]},
    }
    job = {
        "regions": regions,
        "tracking": {"seeds": {"spacing": "1 vox"}},
        "analysis": {"profiles": profiles},
    }
    result = run_field(tmp_path, along((1, 0, 0), shape), x / 100 + 0.1 * (y % 2), **job)
    rows = read_table(tmp_path / "out/tables/profiles.csv")
    assert column(rows, "x_um") == pytest.approx([50, 40, 30, 20, 10], abs=0.6)
    assert column(rows, "mean") == pytest.approx([0.55, 0.45, 0.35, 0.25, 0.15], abs=0.01)
    assert column(rows, "sd") == pytest.approx(0.05, abs=0.002)
    assert [text for text in result.summary["warnings"] if "profiles.none has no streamline" in text]
    with pytest.raises(fbdist.InputError, match=r'profiles.back.through: there is no region "fra".*"far"'):
        fbdist.run(tmp_path / "out.yaml", overrides={"analysis.profiles.back.through": ["fra", "near"]})


def test_two_bundles_far_apart_are_no_profile(tmp_path):
    directions = along((1, 0, 0), (4, 60, 20))
    directions[:, 6:54] = 0
    low = {"low": {"box": {"y": ["0 vox", "6 vox"]}}}
    profiles = {"both": {}, "one": {"through": ["low"]}}
    job = {"regions": low, "tracking": {"seeds": {"spacing": "1 vox"}}, "analysis": {"profiles": profiles}}
    warnings = run_field(tmp_path, directions, 0.5 * directions[..., 0], **job).summary["warnings"]
    (said,) = (text for text in warnings if "profiles" in text)
    assert said.startswith("analysis.profiles.both is no single bundle")
