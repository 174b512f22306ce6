import json

import pytest
import zarr
from support import cli, write_job


def plan_of(tmp_path, shape, **sections):
    zarr.create_array(
        str(tmp_path / "scan.zarr"), shape=shape, dtype="u1", chunks=(64, 64, 64), overwrite=True
    )
    (tmp_path / "scan.zarr/c/0/0").mkdir(parents=True)
    (tmp_path / "scan.zarr/c/0/0/0").write_text("a chunk that cannot be read")
    status, out, err = cli(
        "plan", write_job(tmp_path, "scan.zarr", voxel_size="1.2 um", **sections), "--json"
    )
    assert status == 0, err
    assert not (tmp_path / "out").exists()
    return json.loads(out)


def test_a_plan_gives_the_cut_and_reads_no_voxel(tmp_path):
    plan = plan_of(tmp_path, (100, 200, 300), fod={"cell": "30 um"}, execution={"block": 96})
    assert (plan["shape"], plan["voxel_size_um"]) == ([100, 200, 300], [1.2] * 3)
    assert (plan["cell_vox"], plan["block_vox"], plan["blocks"]) == ([25] * 3, [100] * 3, 6)
    assert plan["halo_overhead"] == pytest.approx(240 * 380 / (200 * 300) - 1)
    assert plan["output_size_bytes"] > 11 * 100 * 200 * 300
    assert "100 × 200 × 300" in cli("plan", tmp_path / "out.yaml").out


def test_blocks_shrink_to_fit_the_memory(tmp_path):
    plan = plan_of(tmp_path, (900, 900, 900), execution={"block": 512, "memory_per_worker": "600 MiB"})
    assert plan["memory_per_worker_bytes"] <= 600 * 2**20 and 64 <= plan["block_vox"][0] < 512


@pytest.mark.parametrize("shape", [(14521, 9168, 9168), (10**5,) * 3])
def test_a_whole_brain_is_planned_without_listing_its_blocks(tmp_path, shape):
    plan = plan_of(tmp_path, shape, fod={"cell": "150 um"}, tracking={"seeds": {"count": 10**6}})
    assert plan["blocks"] * plan["block_vox"][0] ** 3 >= shape[0] * shape[1] * shape[2]
    assert plan["memory_per_worker_bytes"] <= 2 * 2**30
