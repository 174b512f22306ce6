"""Tracking under `stride: auto`."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from support import assert_same, save_zarr, write_job
from support.run import quick_run

from fbdist.geometry.grid import Grid
from fbdist.phantoms import bundles

GRID = Grid((47, 50, 53), (1, 1, 1))


@pytest.mark.parametrize("algorithm", ["fact", "runge_kutta"])
def test_sparse_samples_give_the_full_fields_streamlines_within_a_fine_mask(tmp_path, algorithm):
    scan = bundles.scene_of(GRID, [bundles.helix])(GRID.box)[0]
    mask = scan > 0
    mask[21], mask[:, :, 37] = False, False  # planes that no sample lies on
    save_zarr(tmp_path / "mask.zarr", mask.astype(np.uint8))

    def run(name, stride, **more):
        orientation = {"sigma": "1.5 vox", "rho": "4 vox", "stride": stride}
        tracking = {"algorithm": algorithm, "seeds": {"spacing": "5 vox"}}
        job = {"orientation": orientation, "mask": {"path": "mask.zarr"}, "tracking": tracking}
        return quick_run(write_job(tmp_path, scan, name=name, pyramids=False, **job, **more))

    full, sparse = run("full", 1), run("sparse", "auto")
    assert sparse.directions.shape[0] < 30 and len(sparse.streamlines) == len(full.streamlines) > 50
    points = np.concatenate(list(sparse.streamlines))
    assert mask[tuple(np.floor(points + 0.5).astype(int).T[::-1])].all() and points[:, 2].max() > 46.3
    apart = [KDTree(a).query(b)[0].mean() for a, b in zip(full.streamlines, sparse.streamlines, strict=True)]
    assert np.median(apart) < 0.1
    assert_same(sparse, run("cut", "auto", execution={"block": 16}))
