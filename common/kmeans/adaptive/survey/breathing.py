"""Weighted k-means at the server, after Fritzke's breathing k-means (arXiv 2006.15666)."""

from typing import NamedTuple

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import add_rows

_STEPS_IN_A_BREATH = 3
# Chance and a bias for the newcomers make each breath try another move.
_HOST_LUCK, _DROP_LUCK, _NEWCOMER_BONUS = 0.2, 0.6, 3.0


class Fit(NamedTuple):
    centroids: Floats
    labels: Ints
    distance: Floats  # (points,) squared
    inertia: float


class Cloud:
    def __init__(self, points: Floats, weights: Floats, *, in_order: bool = True) -> None:
        """`in_order` says that neighbours lie next to each other."""
        self.points, self.weights = points, weights
        self._columns = np.ascontiguousarray(points.T)
        self._held = np.flatnonzero(weights)  # with many features, most cells are empty
        moments = np.column_stack([weights, points * weights[:, None]])
        self._moments = moments.take(self._held, axis=0)
        self._set = PointSet(points, np.zeros(len(points), np.int64), in_order=in_order)

    def lloyd(self, centroids: Floats, steps: int, labels: Ints | None = None) -> Fit:
        """Each step ends on the clusters' means. `labels` saves the first step's search."""
        centroids = centroids.copy()
        labels = self._set.nearest(centroids)[0] if labels is None else labels
        for step in range(steps):
            if step:
                before, labels = labels, self._set.nearest(centroids)[0]
                if (before == labels).all():
                    break
            sums = self._set.add_rows(self._moments, labels.take(self._held), centroids)
            np.divide(sums[:, 1:], sums[:, :1], centroids, where=sums[:, :1] > 0)
        return self.fit(centroids, labels)

    def fit(self, centroids: Floats, labels: Ints | None = None) -> Fit:
        labels = self._set.nearest(centroids)[0] if labels is None else labels
        offsets = self._columns - centroids.T.take(labels, axis=1)
        distance = np.einsum("fp,fp->p", offsets, offsets)
        return Fit(centroids, labels, distance, float((distance * self.weights).sum()))

    def utility(self, centroids: Floats) -> Floats:
        """The SSE that removing each centroid would add."""
        labels, gaps = self._set.nearest(centroids, with_gaps=True)
        return add_rows(gaps * self.weights, labels, len(centroids))

    def breathe(self, best: Fit, depths: list[int], rng: np.random.Generator) -> Fit:
        """For each depth: add so many centroids, drop as many of the least use, keep any gain."""
        for depth in depths:
            if not best.inertia > 0:
                break
            grown = np.vstack([best.centroids, self._newcomers(best, depth, rng)])
            kept = self._pruned(self.lloyd(grown, _STEPS_IN_A_BREATH).centroids, depth, rng)
            trial = self.lloyd(kept, _STEPS_IN_A_BREATH)
            best = trial if trial.inertia < best.inertia else best
        return best

    def _newcomers(self, fit: Fit, count: int, rng: np.random.Generator) -> Floats:
        """A point drawn by its SSE from each of the widest clusters."""
        each = fit.distance * self.weights
        sse = np.bincount(fit.labels, each, len(fit.centroids))
        hosts = np.argsort(-sse * rng.uniform(_HOST_LUCK, 1, len(sse)), kind="stable")[:count]
        draw = each / rng.standard_exponential(len(each))
        return np.asarray(self.points[((fit.labels == hosts[:, None]) * draw).argmax(axis=1)])

    def _pruned(self, centroids: Floats, count: int, rng: np.random.Generator) -> Floats:
        utility = self.utility(centroids) * rng.uniform(_DROP_LUCK, 1, len(centroids))
        utility[-count:] *= _NEWCOMER_BONUS
        kept = np.ones(len(centroids), bool)
        for _ in range(count):
            dropped = int(np.where(kept, utility, np.inf).argmin())
            kept[dropped] = False
            if utility[dropped] > 0:  # its nearest neighbour inherits, and must stay
                offsets = centroids - centroids[dropped]
                distance = np.einsum("cf,cf->c", offsets, offsets)
                utility[np.where(kept, distance, np.inf).argmin()] = 1e300
        return centroids[kept]
