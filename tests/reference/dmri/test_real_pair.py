import numpy as np
from scipy import ndimage
from support import sample, tool
from support.dmri import brain_dice, load, real_pair_job, run_for


def test_the_mouse_brains_micro_ct_registers_to_its_mri(tmp_path):
    pair = sample("mouse-mri-pair")
    exports = run_for(real_pair_job(tmp_path, pair, "affine"), "export_transform", **{"dmri.mirror": False})
    assert brain_dice(pair, exports) > 0.9

    scan, mri, moved = pair / "xray_150um.nii.gz", pair / "dti_b0.nii.gz", tmp_path / "moved.nii"
    tool(
        "mrtransform",
        scan,
        "-linear",
        exports / "mri_to_scan.txt",
        "-template",
        mri,
        "-strides",
        mri,
        moved,
        "-interp",
        "linear",
    )
    a, b = map(ndimage.binary_fill_holes, (load(mri) > 0.7, load(moved).squeeze() > 33))
    print("Dice after mrtransform:", 2 * (a & b).sum() / (a.sum() + b.sum()))
    assert 2 * (a & b).sum() / (a.sum() + b.sum()) > 0.9

    given = {"dmri.transform": {"path": str(exports / "mri_to_scan.txt"), "format": "mrtrix"}}
    again = run_for(real_pair_job(tmp_path, pair, "none"), "export_transform", **given)
    for name in ("mri_to_scan.txt", "mri_to_scan_for_exports.txt"):
        np.testing.assert_allclose(np.loadtxt(again / name), np.loadtxt(exports / name), atol=1e-6)
