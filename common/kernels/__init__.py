"""Assign points to centroids and add them up per device and cluster."""

import numpy as np

from common.arrays import Floats, Ints
from common.local_sums import LocalSums


class PointSet:
    """Points (points, features) of one or more devices, prepared once for many steps."""

    def __init__(self, points: Floats, device: Ints) -> None:
        self._points, self._device = points, device

    def _distances(self, centroids: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        return np.asarray(cdist(self._points, centroids, "sqeuclidean"))

    def labels(self, centroids: Floats) -> Ints:
        """Each point's nearest centroid, in the order given; the first of equals."""
        return np.asarray(self._distances(centroids).argmin(axis=1))

    def sums(self, centroids: Floats, *, utility: bool = False) -> LocalSums:
        distances = self._distances(centroids)
        labels = distances.argmin(axis=1)
        pairs, row = np.unique(self._device * len(centroids) + labels, return_inverse=True)
        offset = self._points - centroids[labels]
        gap = np.zeros(len(labels))
        if utility and len(centroids) > 1:
            gap = np.diff(np.partition(distances, 1, axis=1)[:, :2])[:, 0]

        def add(values: Floats) -> Floats:
            return np.bincount(row, values, len(pairs)).astype(np.float64)

        device, cluster = np.divmod(pairs, len(centroids))
        pull, sse = (np.column_stack([add(c) for c in m.T]) for m in (offset, offset**2))
        return LocalSums(device, cluster, add(np.ones(len(row))), pull, sse, add(gap))
