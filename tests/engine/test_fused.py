import zarr
from support import assert_same, run_job, texture, write_job

import fbdist
from fbdist.stages.fod import Fods
from fbdist.storage import layer

SCAN = texture((20, 70, 130))
SCAN[:, :, 60:] = 0
JOB = {"mask": {"min_intensity": 60}, "execution": {"block": 64}}


def test_riding_reads_nothing_back_and_gives_the_bits_of_a_pass_of_its_own(tmp_path, monkeypatch):
    run_job(tmp_path, SCAN, name="apart", pyramids=False, **JOB)
    apart = fbdist.run(tmp_path / "apart.yaml", workers=0, overrides={"fod.cell": "8 vox", "pyramids": True})

    done, process = [], Fods.process_block

    def without_reading(self, box):
        done.append(self.name)
        with monkeypatch.context() as patch:
            patch.delattr(layer.Layer, "start_read")
            return process(self, box)

    monkeypatch.setattr(Fods, "process_block", without_reading)
    together = fbdist.run(write_job(tmp_path, SCAN, fod={"cell": "8 vox"}, **JOB), workers=0)
    assert_same(apart, together)
    assert done == ["fod"] * 2, "four of the six blocks are empty"
    assert together.summary["stages"]["fod"]["computed"] == 6
    for name in ("directions", "fa"):
        first, second = (
            zarr.open_array(tmp_path / f"{out}/{name}.ome.zarr/2")[:] for out in ("apart", "out")
        )
        assert first.any() and (first == second).all()
