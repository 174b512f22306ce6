"""QuickBundles (Garyfallidis et al. 2012) through DIPY: on a batch of streamlines, and then on centroids."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.methods.bundles.profiles import oriented_like

Curves = NDArray[np.float32]
#: QuickBundles compares each curve with every centroid. Beyond this many, QuickBundlesX thins them first.
_MOST_FOR_ONE_PASS = 20_000


class Clustering(NamedTuple):
    #: The cluster of each curve.
    labels: NDArray[np.int64]
    #: (cluster, point, xyz)
    centroids: Curves
    #: The streamlines in each cluster.
    sizes: NDArray[np.int64]


def resampled(points: Curves, offsets: NDArray[np.int64], count: int) -> Curves:
    """Each streamline as `count` points at equal distances along it."""
    from dipy.tracking.streamlinespeed import set_number_of_points

    return np.array(set_number_of_points(np.split(points, offsets[1:-1]), count), np.float32)


def quick_bundles(curves: Curves, distance: float) -> Clustering:
    from dipy.segment.clustering import QuickBundles
    from dipy.segment.metricspeed import AveragePointwiseEuclideanMetric

    if not len(curves):
        return Clustering(np.zeros(0, np.int64), curves, np.zeros(0, np.int64))
    return _as_arrays(
        QuickBundles(distance, metric=AveragePointwiseEuclideanMetric()).cluster(curves), curves
    )


def _quick_bundles_x(curves: Curves, distance: float) -> Clustering:
    from dipy.segment.clustering import QuickBundlesX
    from dipy.segment.metricspeed import AveragePointwiseEuclideanMetric

    levels = int(np.clip(np.log(np.ptp(curves) / distance) / np.log(3), 2, 6))
    thresholds = [distance * 3**level for level in reversed(range(levels))]
    tree = QuickBundlesX(thresholds, metric=AveragePointwiseEuclideanMetric()).cluster(curves)
    return _as_arrays(tree.get_clusters(levels), curves)


def _as_arrays(clusters: Any, curves: Curves) -> Clustering:
    labels = np.empty(len(curves), np.int64)
    for number, cluster in enumerate(clusters):
        labels[cluster.indices] = number
    return Clustering(labels, np.array([c.centroid for c in clusters], np.float32), np.bincount(labels))


def merged(centroids: Curves, sizes: NDArray[np.int64], distance: float) -> Clustering:
    """Clusters of the centroids of several batches. A new centroid is the mean of all its streamlines."""
    found = Clustering(np.arange(len(sizes)), centroids, sizes)
    if len(sizes) > _MOST_FOR_ONE_PASS:
        found = _regrouped(found, _quick_bundles_x(centroids, distance))
    if 0 < len(found.sizes) <= _MOST_FOR_ONE_PASS:
        found = _regrouped(found, quick_bundles(found.centroids, distance))
    return found


def _regrouped(parts: Clustering, groups: Clustering) -> Clustering:
    """DIPY counts each part once, so the means are taken again, by size."""
    aligned = oriented_like(parts.centroids, groups.centroids[groups.labels])
    sums, sizes = np.zeros(groups.centroids.shape), np.bincount(groups.labels, parts.sizes).astype(np.int64)
    np.add.at(sums, groups.labels, aligned * parts.sizes[:, None, None])
    return Clustering(groups.labels[parts.labels], (sums / sizes[:, None, None]).astype(np.float32), sizes)
