import nibabel
import numpy as np
import pytest
from dipy.data import get_fnames
from dipy.segment.clustering import QuickBundles

from fbdist.geometry.bundle import offsets_of
from fbdist.methods.bundles import clustering


@pytest.fixture(scope="module")
def fornix():
    return list(nibabel.streamlines.load(get_fnames(name="fornix")).streamlines)


def curves_of(streamlines):
    return clustering.resampled(np.concatenate(streamlines), offsets_of([len(s) for s in streamlines]), 12)


def test_the_clusters_of_the_fornix_are_dipys(fornix):
    ours, theirs = clustering.quick_bundles(curves_of(fornix), 10), QuickBundles(10).cluster(fornix)
    assert [np.flatnonzero(ours.labels == n).tolist() for n in range(4)] == [c.indices for c in theirs]
    assert ours.centroids == pytest.approx(np.array(theirs.centroids), abs=1e-3)


@pytest.mark.parametrize("most_for_one_pass", [20_000, 8])
def test_merging_batches_of_the_fornix_changes_no_more_than_their_order_does(
    fornix, monkeypatch, most_for_one_pass
):
    monkeypatch.setattr(clustering, "_MOST_FOR_ONE_PASS", most_for_one_pass)
    curves = curves_of(fornix)
    curves[100:200] = curves[100:200, ::-1].copy()
    parts = [clustering.quick_bundles(part, 10) for part in np.split(curves, 3)]
    found = clustering.merged(*(np.concatenate([part[n] for part in parts]) for n in (1, 2)), 10)
    firsts = offsets_of([len(part.sizes) for part in parts])
    labels = np.concatenate([found.labels[first + p.labels] for first, p in zip(firsts, parts, strict=False)])
    truth = clustering.quick_bundles(curves, 10).labels

    def agreement(labels):
        return np.mean((labels[:, None] == labels) == (truth[:, None] == truth))

    orders = [np.random.default_rng(seed).permutation(len(curves)) for seed in range(20)]
    shuffled = [agreement(clustering.quick_bundles(curves[o], 10).labels[np.argsort(o)]) for o in orders]
    print("pairs that agree:", agreement(labels), "in one pass of another order:", np.sort(shuffled).round(2))
    assert agreement(labels) >= min(shuffled) and np.array_equal(np.bincount(labels), found.sizes)
    for number, centroid in enumerate(found.centroids):
        assert centroid.mean(0) == pytest.approx(curves[labels == number].mean((0, 1)), abs=1e-3)
