import json

import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation
from support import sample, texture, write_job
from support.atlas import NUCLEUS, atlas_job, dice, labels_at, points_of, rows_of, structures_of, write_atlas
from support.run import quick_run

import fbdist


def warnings_of(out):
    return " ".join(fbdist.open_result(out).summary["warnings"])


def test_a_hemisphere_settles_left_and_right_and_the_other_side_stays_empty(tmp_path):
    # As stored, its axes are left-handed: taken as right-handed it would be a right hemisphere.
    points = points_of((56, 84, 52), 0.1, "lai") @ Rotation.from_rotvec([0.1, -0.08, 0.1]).as_matrix() * 1.1
    points += 0.15 * np.sin(points[..., [1, 2, 0]] / 1.5)
    points[points[..., 0] > 0] = 9
    atlas = {"path": str(write_atlas(tmp_path / "toy")), "hemisphere": "left"}
    quick_run(atlas_job(tmp_path, points, atlas))
    (fit,), table = rows_of(tmp_path / "out/tables/atlas_registration.csv"), structures_of(tmp_path / "out")
    assert (fit["orientation"], fit["left_right"], fit["fit"]) == ("lai", "given", "good")
    assert "assumed" not in warnings_of(tmp_path / "out")
    assert float(table["root", "right"]["volume_mm3"]) == 0 == float(table["root", "right"]["coverage"])
    found, truth = (
        fbdist.open_result(tmp_path / "out").maps["structures"][...],
        labels_at(points)[::2, ::2, ::2],
    )
    assert dice(found > 0, truth > 0) > 0.92 and dice(found == NUCLEUS, truth == NUCLEUS) > 0.8


def test_what_is_no_brain_is_called_a_poor_fit(tmp_path):
    shape = (44, 26, 32)
    ball = np.linalg.norm(points_of(shape, 0.2, "asr") / [2.8, 4, 2.2], axis=-1) < 1
    atlas = {"path": str(write_atlas(tmp_path / "toy")), "registration": "affine"}
    quick_run(write_job(tmp_path, ball * (200 + texture(shape)), "200 um", atlas=atlas, pyramids=False))
    assert "registration to the atlas is poor" in warnings_of(tmp_path / "out")


def test_the_two_photon_brain_agrees_with_brainreg(tmp_path):
    brain, atlas = sample("mouse-two-photon"), sample("allen-atlas") / "allen_mouse_100um_v1.2"
    sides, reduced = {"z": "50 um", "y": "40 um", "x": "40 um"}, {"downsample": 2}
    quick_run(write_job(tmp_path, brain / "brain", sides, input=reduced, atlas=str(atlas), pyramids=False))
    assert "Left and right are assumed" in warnings_of(tmp_path / "out")
    assert "taken as psl" in warnings_of(tmp_path / "out") and "poor" not in warnings_of(tmp_path / "out")
    tree, table = json.loads((atlas / "structures.json").read_text()), structures_of(tmp_path / "out")
    theirs = {
        r["structure_name"]: float(r["total_volume_mm3"]) for r in rows_of(brain / "brainreg/volumes.csv")
    }
    for name in ("Isocortex", "STR", "HIP", "TH", "CB"):
        row = table[name, "both"]
        volume = sum(theirs.get(s["name"], 0) for s in tree if int(row["id"]) in s["structure_id_path"])
        assert float(row["volume_mm3"]) == pytest.approx(volume, rel=0.1), name
    assert max(float(table["PFL", side]["coverage"]) for side in ("left", "right")) < 0.8  # torn off
    ours = fbdist.open_result(tmp_path / "out").maps["hemispheres"][...]
    theirs = tifffile.imread(brain / "brainreg/registered_hemispheres.tiff")[::-1, :, ::-1]
    theirs = theirs[
        np.ix_(
            *(
                ((np.arange(n) + 0.5) * m / n).astype(int)
                for n, m in zip(ours.shape, theirs.shape, strict=True)
            )
        )
    ]
    assert min(dice(ours == side, (theirs == side) & (ours > 0)) for side in (1, 2)) > 0.95
