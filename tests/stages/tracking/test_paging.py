"""Directions held in pages."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fbdist.files.location import Location
from fbdist.files.overlap import taking_turns
from fbdist.geometry.grid import Grid
from fbdist.methods.field import stored_directions
from fbdist.methods.tracking.interpolating import Interpolating
from fbdist.methods.tracking.pages import Pages, SampledField
from fbdist.methods.tracking.particles import SEGMENT, launch, rules_for
from fbdist.stages.orientation.method import DIRECTIONS, MASK
from fbdist.stages.tracking.advance import _cross
from fbdist.stages.tracking.paging import Paging
from fbdist.storage.layer import Layer

GRID = Grid((90, 101, 95), (1, 1, 1))


def stored(folder, name, grid, encoding, values):
    layer = Layer(Location.parse(folder / name), grid, encoding)
    layer.create((12, 12, 12))
    layer.write(grid.box, values)
    return layer


def swirl(folder, stride):
    """Its directions and its mask, as arrays and as layers."""
    grid = GRID.strided((stride,) * 3)
    z, y, x = np.indices(grid.shape) * stride
    vectors = np.stack([np.sin(z / 9) + 0.3, np.cos(x / 11), np.ones(grid.shape)])
    directions = stored_directions(vectors / np.linalg.norm(vectors, axis=0) * (-1) ** y)
    mask = (np.random.default_rng(0).random(GRID.shape) > 0.01).astype(np.uint8)
    samples = stored(folder, "directions", grid, DIRECTIONS, directions)
    return (directions, mask), (samples, stored(folder, "mask", GRID, MASK, mask))


def paths(segments, points):
    ordered = segments[np.lexsort((segments["first"], segments["id"]))]
    return np.concatenate([points[s["start"] : s["start"] + s["count"]] for s in ordered])


@pytest.mark.parametrize(("stride", "step"), [(1, 0.5), (2, 1), (3, 9)])
def test_two_tasks_that_push_out_each_others_pages_take_the_paths_of_the_whole_field(tmp_path, stride, step):
    (directions, mask), (samples, masks) = swirl(tmp_path, stride)
    tracker = Interpolating(rules_for(GRID, GRID, step, 80, 400, gap_um=3 * step), runge_kutta=True)
    paging = Paging(samples, masks, GRID.shape, tracker.reach, most_bytes=1)

    def particles(seed):
        return launch(np.arange(6), np.random.default_rng(seed).uniform(5, 85, (6, 3)))

    def paged(seed):
        points = np.empty((10**4, 3), np.int32)
        with taking_turns():
            return paths(_cross(particles(seed), GRID.box, paging, tracker, points)[2], points)

    bits = Pages.whole(np.packbits(mask, -1)[None], GRID.box)
    whole = SampledField(Pages.whole(directions, samples.grid.box), samples.grid.shape, (stride,) * 3, bits)
    with ThreadPoolExecutor(2) as pool:
        for seed, found in enumerate(pool.map(paged, range(2))):
            points, segments = np.empty((10**4, 3), np.int32), np.zeros(12, SEGMENT)
            tracker.advance(particles(seed), GRID.box, whole, GRID.box, points, 0, segments)
            assert len(found) > 150 / step
            np.testing.assert_array_equal(found, paths(segments, points))


def test_a_lone_streamline_reads_only_the_chunks_along_it_and_each_once(tmp_path, monkeypatch):
    samples, boxes, start_read = swirl(tmp_path, 1)[1][0], [], Layer.start_read
    monkeypatch.setattr(Layer, "start_read", lambda layer, box: boxes.append(box) or start_read(layer, box))
    tracker, points = Interpolating(rules_for(GRID, GRID, 1, 80, 400)), np.empty((10**4, 3), np.int32)
    paging = Paging(samples, None, GRID.shape, tracker.reach, 2**24)
    segments = _cross(launch(np.arange(1), np.full((1, 3), 45.0)), GRID.box, paging, tracker, points)[2]
    assert segments["count"].sum() > 90 and len(set(boxes)) == len(boxes)
    assert sum(box.size for box in boxes) < GRID.box.size / 10
