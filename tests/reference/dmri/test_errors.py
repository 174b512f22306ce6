"""What is wrong with a `dmri` section is said before any work starts."""

import numpy as np
import pytest
from support import cli, texture, write_job
from support.dmri import affine_of, run_for, save, write_dwi

import fbdist


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("errors")
    write_dwi(folder, np.broadcast_to([0, 0, 1], (6, 6, 6, 3)), affine_of(1.0), b0=texture((6, 6, 6)))
    table = np.loadtxt(folder / "dwi.b")
    tables = {"b": table[:, 3], "v": table[:, :3], "short.b": table[1:], "short_v": table[1:, :3].T}
    tables |= {"ms.b": table / [1, 1, 1, 1000], "far.txt": affine_of(1.0, shift=(0, 90, 0))}
    tables |= {
        "no_b0.b": table[[1, *range(1, 31)]],
        "flat.b": table * [1, 1, 0, 1],
        "zero.txt": np.zeros((4, 4)),
    }
    for name, values in tables.items():
        np.savetxt(folder / name, values)
    save(folder / "far.nii", texture((6, 6, 6)), affine_of(1.0, shift=(50, 0, 0)))
    save(folder / "huge.nii", texture((6, 6, 6)), affine_of(1000.0))
    (folder / "text.nii").write_text("not an image")
    return folder


DWI = {"path": "dwi.nii.gz", "gradients": "dwi.b"}
CASES = [
    ({"path": "dwi.nii.gz", "bvals": "b", "bvecs": "short_v"}, ["short_v", "30 b-vectors", "31 volumes"]),
    (DWI | {"gradients": "short.b"}, ["short.b", "30 rows", "31 volumes"]),
    (DWI | {"micro_fa": True}, ["dmri.micro_fa", "two shells", "b = 2000 (30 directions)"]),
    (DWI | {"fod_shell": 5000}, ["dmri.fod_shell", "b = 2000"]),
    (DWI | {"gradients": "ms.b"}, ["ms.b", "s/mm²"]),
    (DWI | {"gradients": "no_b0.b"}, ["no b0"]),
    (DWI | {"gradients": "flat.b"}, ["spread over the sphere"]),
    ({"path": "far.nii", "registration": "none"}, ["do not overlap", "x 49.5 to 55.5"]),
    ({"path": "far.nii", "start": "header"}, ["dmri.start", "do not overlap"]),
    (DWI | {"transform": {"path": "far.txt", "format": "mrtrix"}}, ["dmri.transform", "do not overlap"]),
    (DWI | {"transform": {"path": "zero.txt", "format": "fsl"}}, ["zero.txt", "inverted"]),
    (DWI | {"transform": {"path": "far.txt", "format": "itk"}}, ["far.txt", "ITK"]),
    ({"path": "huge.nii"}, ["voxel sizes"]),
    ({"path": "text.nii"}, ["text.nii", "NIfTI"]),
    ({"path": "dwi.nii.gz"}, ["31 volumes", "bvals"]),
    ({"path": "dwi.nii.gz", "bvals": "b"}, ["bvecs"]),
    (DWI | {"mask": "far.nii"}, ["dmri.mask", "not on the grid"]),
    ({"fod": {"path": "dwi.nii.gz", "basis": "mrtrix"}}, ["dmri.fod.path", "31 volumes"]),
    ({"fod": {"path": "dwi.nii.gz", "basis": "dipy"}}, ["dmri.fod", "frame"]),
    (DWI | {"maps": ["fx"]}, ["dmri.maps", '"fx"']),
    (DWI | {"carry": "interpolate"}, ["dmri.carry", "fod section"]),
    (DWI | {"tracking": {"step": "9 m"}}, ["dmri.tracking.step"]),
    (DWI | {"plane": {"axis": "z", "slice": 1}}, ["dmri.plane", "2D section"]),
]


@pytest.mark.parametrize("dmri, words", CASES, ids=[words[-1] for _, words in CASES])
def test_a_mistake_is_named_before_anything_is_written(folder, dmri, words):
    outcome = cli("run", write_job(folder, texture((12, 12, 12)), "0.5 mm", dmri=dmri), "--workers", 0)
    assert outcome.status == 2 and all(word in outcome.err for word in words), outcome.err
    assert not (folder / "out").exists()


def test_unrelated_images_earn_a_warning(tmp_path):
    dmri = {
        "path": save(tmp_path / "b0.nii", texture((20, 20, 20), 1), affine_of(1.0)),
        "registration": "none",
    }
    out = run_for(write_job(tmp_path, texture((20, 20, 20), 2), "1 mm", dmri=dmri), "dmri_overlay").parent
    assert any("poor" in warning for warning in fbdist.open_result(out).summary["warnings"])
