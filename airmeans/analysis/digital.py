"""The best digital ways to the same clustering, really run on the data, with 8 bits a number.

Each is given the data's range for nothing, and no pilots, headers or losses are counted. Each has
a ladder of rising effort, and stops at the first rung that is as good as the air.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.adaptive.survey.breathing import Cloud
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import add_rows

_LEVELS = 2**8 - 1
_BREATHS = 20
_MOST_LLOYD_ROUNDS = 100
_GROWTH = 2**0.5  # of the numbers sent, from rung to rung

Rung = tuple[int, Floats]  # the numbers sent, and the centroids


@dataclass(frozen=True)
class Problem:
    """In the run's own units, about their mean."""

    points: Floats
    device: Ints
    clusters: int
    seed: int

    def rounded(self, places: Floats) -> Floats:
        low, step = self.points.min(axis=0), np.ptp(self.points, axis=0) / _LEVELS
        return np.asarray(low + step * np.rint((places - low) / np.where(step > 0, step, 1)))

    def clustered(self, places: Floats, weights: Floats) -> Floats:
        """The search that the air's own server uses."""
        rng, cloud = np.random.default_rng(self.seed), Cloud(places, weights, in_order=False)
        fit = cloud.lloyd(places[rng.integers(len(places), size=self.clusters)], 3)
        depths = np.ceil(np.geomspace(max(self.clusters / 3, 1), 0.9, _BREATHS)).astype(int)
        return cloud.lloyd(cloud.breathe(fit, depths.tolist(), rng).centroids, 20).centroids


def sparse_sums(problem: Problem) -> Iterator[Rung]:
    """Lloyd's algorithm. Each round, a device sends the index, size and sum of each cluster it has.

    The sums are not rounded. The server moves each empty centroid beside a large cluster's.
    """
    points, rng, numbers = problem.points, np.random.default_rng(problem.seed), 0
    centroids = points.std(axis=0) * rng.standard_normal((problem.clusters, points.shape[1]))
    prepared, before = PointSet(points, problem.device), np.inf
    for _ in range(_MOST_LLOYD_ROUNDS):
        sums = prepared.sums(centroids)
        totals = sums.totals(problem.clusters)
        numbers = numbers + sums.pull.size + 2 * len(sums.size)
        centroids = centroids + totals.pull / np.maximum(totals.size, 1)[:, None]
        empty = np.flatnonzero(totals.size == 0)
        hosts = rng.choice(problem.clusters, len(empty), p=totals.size / totals.size.sum())
        centroids[empty] = centroids[hosts] + 1e-3 * points.std(axis=0) * rng.standard_normal(
            centroids[empty].shape
        )
        yield numbers, centroids
        if (inertia := float(sums.sse.sum())) > 0.999 * before:
            return
        before = inertia


def one_shot(problem: Problem) -> Iterator[Rung]:
    """Each device sends weighted centroids of its own points, once: more where they lie wide."""
    points, sent = problem.points, 0
    group = np.unique(problem.device, return_inverse=True)[1]
    while True:
        size = np.bincount(group).astype(np.float64)
        means = add_rows(points, group, len(size)) / size[:, None]
        sse = add_rows((points - means[group]) ** 2, group, len(size))
        widest, width = sse.argmax(axis=1), sse.sum(axis=1)
        last = not (width > 1e-6 * points.var(axis=0).sum()).any()
        if last or len(size) >= max(problem.clusters, _GROWTH * sent):
            sent = len(size)
            yield means.size + sent, problem.clustered(problem.rounded(means), size)
        feature = widest[group]
        wide = width >= np.quantile(width[width >= 1e-6 * width.max()], 0.75)
        upper = wide[group] & (points[np.arange(len(points)), feature] > means[group, feature])
        group = np.unique(2 * group + upper, return_inverse=True)[1]
        if last or group.max() < len(size):
            return


def raw_points(problem: Problem) -> Iterator[Rung]:
    """The points themselves: a random sample of them, and at last all."""
    points = problem.rounded(np.random.default_rng(problem.seed).permutation(problem.points))
    halvings = max(int(np.log2(len(points) / (8 * problem.clusters))), 0)
    for count in len(points) >> np.arange(halvings, -1, -1):
        yield points[:count].size, problem.clustered(points[:count], np.ones(count))


WAYS = {way.__name__: way for way in (sparse_sums, one_shot, raw_points)}
