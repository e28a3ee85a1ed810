"""What the server believes of each cluster, smoothed over rounds, and the scales that follow."""

import numpy as np

from common.arrays import Floats
from common.census import Census

_FLOOR = 0.02  # of an average cluster's SSE: lets an estimate of zero recover
_TINY = 1e-24  # of the data's variance
_PULL_RANGE = 0.8
_EXCESS_RANGE = 0.25


class Beliefs:
    """`size`, `utility` and `sse` are views of `values`, which is in the payload's order."""

    def __init__(self, census: Census, centroids: Floats) -> None:
        clusters, features = centroids.shape
        self._census = census
        self.values = np.empty(clusters * (2 + features))
        self.size, self.utility = self.values[:clusters], self.values[clusters : 2 * clusters]
        self.sse = self.values[2 * clusters :].reshape(clusters, features)
        self.looks = np.full(len(self.values), 0.5)  # how much evidence stands behind each value
        variance = (census.std / census.spread) ** 2
        self._floor_shape = _FLOOR * variance / (clusters * features)
        self._tiny = _TINY * census.spread**2
        self.size[:] = census.count / clusters
        offset = (centroids - census.mean) ** 2
        self.sse[:] = self.size[:, None] * (census.std**2 + offset) / clusters ** (1 / features)
        self.utility[:] = self.sse.sum(axis=1)

    def absorb(self, heard: Floats, looks: Floats | float, memory: float) -> None:
        """Average `heard` in, with the past counting for at most `memory` looks."""
        self.looks = np.minimum(self.looks, memory) + looks
        self.values += looks / self.looks * (heard - self.values)
        np.maximum(self.values, 0.0, out=self.values)

    def bound(self, centroids: Floats) -> None:
        """Rule out what the census rules out, with room for a census made from a range."""
        census = self._census
        np.minimum(self.size, 2 * census.count, out=self.size)
        most = 4 * census.count * (census.std**2 + (centroids - census.mean) ** 2)
        np.minimum(self.sse, most, out=self.sse)
        np.minimum(self.utility, 1e6 * most.sum(), out=self.utility)

    def scales(self, inertia: float) -> Floats:
        """What devices divide by; see common/adaptive_plan.py."""
        inertia = max(inertia, self._tiny)
        size = np.maximum(self.size, 1.0)
        utility = np.maximum(self.utility, 5 * _FLOOR * inertia / len(size))
        sse = np.maximum(self.sse, inertia * self._floor_shape + self._tiny)
        # No device's pull can exceed √(size·SSE), nor half of that once the centroid is at rest.
        pull = _PULL_RANGE * np.sqrt(size[:, None] * sse)
        excess = (_EXCESS_RANGE * inertia, inertia / self._census.count)
        return np.concatenate([size, utility, sse.ravel(), pull.ravel(), excess])
