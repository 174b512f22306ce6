import re
from pathlib import Path

import numpy as np
import pytest
from support import angles, fibres, sample, save_zarr
from support.analysis import along, read_table
from support.dmri import affine_of, write_dwi

import fbdist

JOBS, DIRECTION = Path(__file__).parents[1] / "jobs", (6, 2, 1)


@pytest.mark.parametrize(
    ("name", "voxel_um", "factor"),
    [("monkey-desy", 0.55, 2), ("monkey-esrf", 0.1, 4), ("mouse-desy", 0.55, 2), ("mouse-esrf", 0.075, 5)],
)
def test_kjers_protocols_find_straight_fibres(tmp_path, name, voxel_um, factor):
    volume = (
        fibres((40, 40, 60), DIRECTION, wavelength=7).repeat(factor, 0).repeat(factor, 1).repeat(factor, 2)
    )
    overrides = {
        "input.path": str(save_zarr(tmp_path / "scan.zarr", volume.astype(np.uint8), 100)),
        "pyramids": False,
    }
    result = fbdist.run(
        JOBS / f"kjer-2025-{name}.yaml", output=tmp_path / "out", workers=0, overrides=overrides
    )
    assert result.directions.voxel_size_um == pytest.approx([factor * voxel_um] * 3)
    (region,) = read_table(tmp_path / "out/tables/regions.csv")
    assert angles([float(region[f"axis_{c}"]) for c in "xyz"], DIRECTION) < 4 and float(region["odi"]) < 0.03
    assert len(result.centroids) > 1 and result.centroids.values("tortuosity") == pytest.approx(1, abs=0.01)


def run_trinkle(folder, scan):
    overrides = {"input.path": str(scan), "tracking.seeds.count": 200, "pyramids": False}
    return fbdist.run(JOBS / "trinkle-2021.yaml", output=folder / "out", workers=0, overrides=overrides)


def test_trinkles_protocol_follows_fibres_through_cells(tmp_path):
    volume = fibres((24, 60, 150), (6, 1, 0), wavelength=18).repeat(2, 0).repeat(2, 1).repeat(2, 2)
    result = run_trinkle(tmp_path, save_zarr(tmp_path / "scan.zarr", volume.astype(np.uint8), 100))
    assert result.fod.shape == (1, 1, 3, 45) and angles(result.peaks[0, 0, :, :3], (6, 1, 0)).max() < 3
    assert np.median(angles([s[-1] - s[0] for s in result.streamlines], (6, 1, 0))) < 3


def test_trinkles_protocol_runs_on_their_sample(tmp_path):
    (scan,) = sample("mouse-micro-ct").glob("*.tif")
    result = run_trinkle(tmp_path, scan)
    density = result.maps["density"][0, 0, 0]
    assert density == pytest.approx(np.mean(result.maps["mask"])) and density > 0
    assert result.fod[0, 0, 0, 0] * np.sqrt(4 * np.pi) == pytest.approx(density)


def test_trinkles_protocol_runs_with_its_diffusion_half(tmp_path):
    text = re.sub(r"(?m)^# (dmri:|  )", r"\1", (JOBS / "trinkle-2021.yaml").read_text())
    (tmp_path / "job.yaml").write_text(text)
    dwi = write_dwi(tmp_path, along((6, 1, 0), (6, 5, 5)), affine_of(0.15), (3000,))
    scan = save_zarr(tmp_path / "scan.zarr", fibres((80, 80, 96), (6, 1, 0), wavelength=5).astype(np.uint8))
    given = {"input.path": str(scan), "input.voxel_size": "7.5 um", "mask": None, "pyramids": False}
    given |= {"tracking.seeds.count": 200, "dmri.tracking.seeds.count": 200, "dmri.registration": "none"}
    given |= {"dmri.bvals": None, "dmri.bvecs": None} | {f"dmri.{key}": path for key, path in dwi.items()}
    result = fbdist.run(tmp_path / "job.yaml", output=tmp_path / "out", workers=0, overrides=given)
    assert result.image("dmri_fod").shape[3] == 15 and "dmri_denoise" in result.summary["stages"]
    (row,) = read_table(tmp_path / "out/tables/dmri_regions.csv")
    assert float(row["median_peak_angle_deg"]) < 5 and float(row["track_dice"]) > 0.8
