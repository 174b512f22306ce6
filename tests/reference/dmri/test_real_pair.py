from support import sample
from support.dmri import brain_dice, real_pair_job, run_for


def test_the_mouse_brains_micro_ct_registers_to_its_mri(tmp_path):
    pair = sample("mouse-mri-pair")
    exports = run_for(real_pair_job(tmp_path, pair, "affine"), "export_transform", **{"dmri.mirror": False})
    assert brain_dice(pair, exports) > 0.9
