"""`add_rows`, compiled; and `plain.add_up`, for points that are sorted by device."""

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.kernels.compiler import Kernel, run
from common.kmeans.local_sums import LocalSums

_MAX_UNROLLED_FEATURES = 4


def add_by_label(values: Floats, labels: Ints, clusters: int) -> Floats:
    sums = np.zeros((clusters, values.shape[1]))
    run(_label_kernel, (), (values, labels), (sums,))
    return sums


def _label_kernel() -> Kernel:
    def add_by_label(values: Floats, labels: Ints, sums: Floats) -> None:
        for row, label in enumerate(labels):
            for column in range(values.shape[1]):
                sums[label, column] += values[row, column]

    return add_by_label


def add_up(
    points: Floats, devices: Ints, starts: Ints, centroids: Floats, labels: Ints, gaps: Floats
) -> LocalSums:
    """Device `devices[k]` holds the points from `starts[k]` up to `starts[k + 1]`."""
    features = points.shape[1]
    most = min(len(points), len(devices) * len(centroids))
    device, cluster = np.empty(most, np.int64), np.empty(most, np.int64)
    size, utility = np.empty(most), np.empty(most)
    pull, sse = np.empty((most, features)), np.empty((most, features))
    sums = device, cluster, size, pull, sse, utility
    unrolled = features if features <= _MAX_UNROLLED_FEATURES else 0
    rows = run(
        _pair_kernel, (unrolled,), (points, devices, starts, centroids, labels, gaps), (sums,)
    )
    return LocalSums._make([column[:rows] for column in sums])


def _pair_kernel(unrolled_features: int) -> Kernel:
    def add_by_pair(
        points: Floats,
        devices: Ints,
        starts: Ints,
        centroids: Floats,
        labels: Ints,
        gaps: Floats,
        sums: tuple[Ints, Ints, Floats, Floats, Floats, Floats],
    ) -> int:
        device, cluster, size, pull, sse, utility = sums
        features = unrolled_features if unrolled_features else points.shape[1]
        clusters = len(centroids)
        # One device's sums. Each row is cleared as it is handed over.
        own_size, own_utility = np.zeros(clusters, np.int64), np.zeros(clusters)
        own_pull, own_sse = np.zeros((clusters, features)), np.zeros((clusters, features))
        rows = 0
        for k in range(len(devices)):
            lowest, highest = np.uint64(clusters), np.uint64(0)
            # Unsigned indices spare numba its check for negative ones.
            for i in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                label = np.uint64(labels[i])
                lowest, highest = min(lowest, label), max(highest, label)
                own_size[label] += 1
                if len(gaps):
                    own_utility[label] += gaps[i]
                for f in range(features):
                    offset = points[i, f] - centroids[label, f]
                    own_pull[label, f] += offset
                    own_sse[label, f] += offset * offset
            for c in range(lowest, highest + np.uint64(1)):
                if own_size[c]:
                    device[rows], cluster[rows] = devices[k], c
                    size[rows], utility[rows] = own_size[c], own_utility[c]
                    own_size[c], own_utility[c] = 0, 0.0
                    for f in range(features):
                        pull[rows, f], sse[rows, f] = own_pull[c, f], own_sse[c, f]
                        own_pull[c, f], own_sse[c, f] = 0.0, 0.0
                    rows += 1
        return rows

    return add_by_pair
