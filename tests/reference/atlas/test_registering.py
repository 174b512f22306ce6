import json
from unittest import mock

import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation
from support import angles, sample, texture, write_job
from support.atlas import (
    FIBRES,
    NUCLEUS,
    atlas_job,
    dice,
    image_at,
    labels_at,
    points_of,
    rows_of,
    structures_of,
    write_atlas,
)
from support.psoct import DN, measure, view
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


# Checking the sections against each other would take longer than all else.
@mock.patch("fbdist.stages.sections.directions.plan_alignment", new=lambda *_: None)
def test_ps_oct_is_registered_on_its_birefringence(tmp_path):
    points = points_of((26, 32, 44), 0.2, "ilp")
    fibres = FIBRES * np.where(points[..., :1] < 0, [-1, 1, 1], 1)
    axes, strength = fibres[..., [1, 0, 2]], DN * image_at(points, [0.5, 1, 0.3, 0.7])
    job = write_job(
        tmp_path,
        None,
        "200 um",
        input={"views": [view(tmp_path, t, measure(axes, t, dn=strength, noise=0.005)) for t in (0, 15)]},
        orientation={"method": "psoct", "registration": "none"},
        mask={"min_birefringence": DN / 8},
        atlas={"path": str(write_atlas(tmp_path / "toy")), "orientation": "ilp", "registration": "affine"}
        | {"carry": True, "cell": "400 um", "maps": ["birefringence"]},
        regions={"nucleus": {"structure": "CP", "hemisphere": "left"}},
        tracking={"seeds": {"count": 50, "mask": {"name": "nucleus"}}},
        analysis={"connectivity": {"depth": 1}},
        pyramids=False,
    )
    result, table = quick_run(job), structures_of(tmp_path / "out")
    assert dice(result.maps["structures"][...] == NUCLEUS, labels_at(points) == NUCLEUS) > 0.9
    axis = [float(table["CP", "left"][f"axis_{name}"]) for name in ("right", "anterior", "superior")]
    assert angles(axis, FIBRES * [-1, 1, 1]) < 3
    assert len(result.streamlines.through_region("CP left")) == len(result.streamlines) > 40
    assert sum(int(row["CTX left"]) for row in rows_of(tmp_path / "out/tables/connectivity.csv")) > 20
    carried, cells = result.maps["birefringence_in_atlas"][...], points_of((24, 14, 18), 0.4, "asr")
    assert np.median(carried[labels_at(cells) == NUCLEUS]) == pytest.approx(0.3 * DN, rel=0.25)
    for change, said in (
        ({"mask__structure": "root"}, "atlas.image: is needed, as the mask names"),
        ({"tracking__only": True}, "atlas.image: is needed, as this job stores no map"),
        ({"regions__nucleus__structure": ["CP", "gone"]}, 'the scan has no voxel of "gone"'),
    ):
        with pytest.raises(fbdist.InputError, match=said):
            quick_run(job, **change)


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
