import nibabel
import numpy as np
import pytest
from support import save_zarr, tool
from support.analysis import along, crossing, places, read_table, run_field, write_points

SHAPE = 8, 64, 64


def uneven_seeds(folder, count=3000):
    """Five times as dense at one side as at the other."""
    random = np.random.default_rng(0)
    points = random.uniform(0, np.array(SHAPE[::-1]) - 1, (5 * count, 3))
    return {"points": write_points(folder, points[random.random(len(points)) < 0.06 + points[:, 1] / 250])}


def test_weights_are_those_of_tcksift2_and_owe_nothing_to_the_cut(tmp_path):
    tracking = {"algorithm": "fod_deterministic", "seeds": uneven_seeds(tmp_path), "step": "1 vox"}
    job = {"fod": {"cell": "4 vox"}, "tracking": tracking, "analysis": {"weights": True}}
    result = run_field(tmp_path, crossing(SHAPE, 80), exports=["nifti", "tck"], **job)
    exports = tmp_path / "out/exports"
    tool(
        "tcksift2",
        "-quiet",
        exports / "streamlines.tck",
        exports / "fod.nii.gz",
        tmp_path / "theirs.txt",
    )
    ours, theirs = result.streamlines.values("weight"), np.loadtxt(tmp_path / "theirs.txt")
    assert np.corrcoef(ours, theirs)[0, 1] > 0.9 and ours.std() > 0.2
    assert np.loadtxt(exports / "streamline_weights.txt") == pytest.approx(ours, rel=1e-6)
    assert nibabel.load(exports / "weighted_track_density.nii.gz").shape == (16, 16, 2)
    cut = run_field(tmp_path, crossing(SHAPE, 80), name="cut", execution={"block": 12}, **job)
    assert np.array_equal(cut.streamlines.values("weight"), ours)


def test_a_weighted_connectome_gives_cross_sections_and_not_seeds(tmp_path):
    _, y, _ = places(SHAPE)
    field = along((1, 0, 0), SHAPE) * ((y < -8) | (y > 24))[..., None]  # 24 and 8 rows
    labels = np.zeros(SHAPE, np.uint8)
    labels[:, :32, :4], labels[:, :32, -4:], labels[:, 32:, :4], labels[:, 32:, -4:] = 1, 2, 3, 4
    analysis = {"weights": True, "connectivity": str(save_zarr(tmp_path / "labels.zarr", labels))}
    result = run_field(
        tmp_path, field, fod={"cell": "4 vox"}, tracking={"seeds": uneven_seeds(tmp_path)}, analysis=analysis
    )
    counted, weighted = (read_table(tmp_path / f"out/tables/connectivity{n}.csv") for n in ("", "_weighted"))
    assert float(counted[0]["2"]) < 1.5 * float(counted[2]["4"])
    assert float(weighted[0]["2"]) == pytest.approx(3 * float(weighted[2]["4"]), rel=0.05)
    assert np.abs(result.maps["weighted_track_density"][...] - result.maps["density"][...]).mean() < 0.02
    (finding,) = result.summary["stages"]["streamline_weights"]["findings"]
    section_um2 = float(finding.split("weight of 1 is ")[1].split()[0])
    assert section_um2 * float(weighted[0]["2"]) == pytest.approx(24 * 8, rel=0.05)
