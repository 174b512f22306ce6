import numpy as np
import pytest
import tifffile
from support import angles, run_job, sample
from support.tensor import reference

SCANS = {
    "mouse-micro-ct/sample.tif": (1.2, 7.5 / 1.2, 6.5 / 1.2),
    "heart-hip-ct/slices": (635.2, 0.4, 0.6),
    "axons-light-sheet/axons.tif": (1.0, 1.0, 4.0),
    "carbon-micro-ct/fiberform.tif": (1.3, 0.7, 1.4),
}


@pytest.mark.parametrize("name", SCANS)
def test_a_real_scan_matches_the_reference_and_is_tracked(name, tmp_path):
    path, (voxel_um, sigma, rho) = sample(name), SCANS[name]
    result = run_job(
        tmp_path,
        path,
        voxel_size=f"{voxel_um} um",
        orientation={"sigma": f"{sigma * voxel_um} um", "rho": f"{rho} vox"},
        fod={"cell": "16 vox"},
        tracking={"seeds": {"count": 500}},
        execution={"block": 64},
    )
    volume = tifffile.imread(sorted(path.glob("*.tif")) if path.is_dir() else path)
    truth = reference(volume, sigma, rho)
    clear, directions = truth.confidence > 0.01, result.directions[...]
    direction_error = np.percentile(angles(directions, truth.directions)[clear], 99)
    fa_error = np.nanmax(np.abs(result.maps["fa"][...] - truth.fa))
    print(
        f"{name}: {clear.mean():.1%} clear, {direction_error:.4f}° at the 99th percentile, FA {fa_error:.5f}"
    )
    assert directions[clear].any(-1).all()
    assert direction_error < 0.1
    assert fa_error < 0.002
    assert len(result.streamlines) > 400 and result.fod[...][..., 0].max() > 0.2
