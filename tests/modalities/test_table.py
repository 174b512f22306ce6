"""A modality is one module and one row. This file is the module of a toy one."""

from typing import Literal
from unittest import mock

import nibabel
import numpy as np
import pytest
from PIL import Image
from support import cli, write_job

import fbdist
from fbdist.files.location import Location
from fbdist.job.model import Job
from fbdist.job.section import OrientationSection
from fbdist.methods.field import Field, stored_directions
from fbdist.modalities.table import MODALITIES
from fbdist.scenes.sources import Sources
from fbdist.stages.ingest.planner import plan_volume
from fbdist.stages.modality import Modality
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import Encoding
from fbdist.viewer.scene import Scene


class Dial(OrientationSection):
    method: Literal["dial"] = "dial"
    degrees_per_grey: float = 1


class DialMethod:
    """The grey value is the fibre's angle from x toward y."""

    flat, halo = False, (0, 0, 0)

    def __init__(self, draft, section):
        self.volume, self.settings = plan_volume(draft), section.degrees_per_grey
        self.grid, self.reads, self.maps = draft.grid, [self.volume], {"turn": Encoding("float32")}

    def task_bytes(self, block):
        return 40 * int(np.prod(block))

    def compute(self, box, rule, mask):
        turn = np.radians(self.volume.read(box) * self.settings, dtype=np.float32)
        return Field(stored_directions(np.array([np.cos(turn), np.sin(turn), 0 * turn])), {"turn": turn})


MODALITY = Modality(
    Dial, DialMethod, lambda *_: ["Directions were read off a dial."], exported_maps=("turn",)
)


@pytest.fixture
def dial():
    with mock.patch.dict(MODALITIES, dial=__name__):
        Job.model_rebuild(force=True)
        yield
    Job.model_rebuild(force=True)


def test_a_new_modality_gets_all_else_for_free(dial, tmp_path):
    job = write_job(
        tmp_path,
        np.full((12, 24, 24), 15, np.uint8),
        orientation={"method": "dial", "degrees_per_grey": 2},
        fod={"cell": "4 vox"},
        tracking={},
        exports=["nifti", "tck"],
    )
    assert cli("preview", job).status == 0
    colours = np.asarray(Image.open(tmp_path / "out-preview.png").convert("RGB")).reshape(-1, 3) / 255
    assert (np.abs(colours - [0.866, 0.5, 0]).max(1) < 0.1).sum() > 192**2 / 2

    result = fbdist.run(job, workers=0)
    assert not result.summary["warnings"]
    x, y, _ = np.diff(result.streamlines[0][[0, -1]], axis=0)[0]
    assert np.degrees(np.arctan2(y, x)) % 180 == pytest.approx(30, abs=0.1)
    assert np.allclose(nibabel.load(tmp_path / "out/exports/turn.nii.gz").dataobj, np.pi / 6)
    assert "Directions were read off a dial." in (tmp_path / "out/report.html").read_text()
    assert list((tmp_path / "out/figures/report").glob("turn*.png"))
    scene = Scene(Sources(ResultFolder(Location.parse(tmp_path / "out"))))
    assert {"turn", "directions", "streamlines"} <= {layer["name"] for layer in scene.state("")["layers"]}
    assert "degrees_per_grey" in cli("run", job, "--set", "orientation.degrees=1").err
