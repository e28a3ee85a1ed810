"""From noisy counts to centroids, by way of weighted particles that stand for the points."""

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.adaptive.survey.breathing import Cloud

_PARTICLES = 8000
_STAYS_ANYWHERE = 0.1  # of the particles: noise may have hidden a cluster
_SPARSITY, _SURPRISE = 0.15, 0.01  # the shape of a count's gamma prior, and its heavy tail's weight
_DISCOUNT = 0.7  # of the noise, off each count: false points far out would draw centroids
_BREATHS = 70


class Particles:
    """Of equal weight, within a box."""

    def __init__(self, places: Floats) -> None:
        self.places = places
        self._cloud = Cloud(places, np.ones(len(places)), in_order=False)

    @classmethod
    def filling(cls, box: Floats, rng: np.random.Generator) -> "Particles":
        """Evenly, by Roberts's additive sequence."""
        features, ratio = box.shape[1], 2.0
        for _ in range(20):
            ratio = (1 + ratio) ** (1 / (features + 1))
        steps = np.arange(_PARTICLES)[:, None] / ratio ** np.arange(1, features + 1)
        return cls(box[0] + (box[1] - box[0]) * ((steps + rng.random(features)) % 1))

    def sites(self, count: int, rng: np.random.Generator) -> Floats:
        """Spaced as a good quantiser of the particles would be."""
        fit = self._cloud.lloyd(self.places[rng.choice(len(self.places), count, replace=False)], 2)
        fit = self._cloud.breathe(fit, [max(count // 8, 1)] * 3, rng)
        return self._cloud.lloyd(fit.centroids, 3).centroids

    def weights(
        self, sites: Floats, heard: Floats, noise: float, total: float
    ) -> tuple[Floats, Ints]:
        """Each particle's share of the points, now that its cell is counted; and that cell."""
        cell = self._cloud.fit(sites).labels
        members = np.maximum(np.bincount(cell, minlength=len(sites)), 1)
        counts = _posterior_mean(heard, members * total / len(cell), noise)
        return (counts / members)[cell], cell

    def resampled(
        self, weights: Floats, sites: Floats, box: Floats, rng: np.random.Generator
    ) -> "Particles":
        count, fit = len(weights), self._cloud.fit(sites)
        odds = (1 - _STAYS_ANYWHERE) * weights / weights.sum() + _STAYS_ANYWHERE / count
        drawn = np.searchsorted(odds.cumsum(), (np.arange(count) + rng.random()) / count).clip(
            0, count - 1
        )
        blur = (
            0.5
            * np.sqrt(fit.distance.mean() / box.shape[1])
            * rng.standard_normal(self.places.shape)
        )
        return Particles(np.clip(self.places[drawn] + blur, *box))

    def clustered(
        self, weights: Floats, cell: Ints, noise: float, clusters: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Centroids; and each cluster's size, mean squared radius, and its centroid's variance."""
        counts = np.bincount(cell, weights)
        weights = (
            weights * np.maximum(1 - _DISCOUNT * noise / np.maximum(counts, 1e-300), 0.01)[cell]
        )
        kept = np.flatnonzero(weights > 1e-3 * weights.mean())
        cloud, weights = Cloud(self.places[kept], weights[kept], in_order=False), weights[kept]
        fit = cloud.lloyd(
            cloud.points[rng.choice(len(kept), clusters, p=weights / weights.sum())], 3
        )
        depths = np.ceil(np.geomspace(max(clusters / 4, 1), 0.3, _BREATHS)).astype(int).tolist()
        fit = cloud.lloyd(cloud.breathe(fit, depths, rng).centroids, 10)
        size = np.maximum(np.bincount(fit.labels, weights, clusters), 1)
        squared = np.bincount(fit.labels, weights * fit.distance, clusters) / size + 1e-12
        own = np.bincount(cell[kept], weights)[cell[kept]]
        cells = np.maximum(np.bincount(fit.labels, weights / own, clusters), 1)
        doubt = squared / self.places.shape[1] * (noise**2 * cells / size**2 + 0.05 + 0.3 / cells)
        return fit.centroids, size, squared, doubt


def _posterior_mean(heard: Floats, expected: Floats, noise: float) -> Floats:
    """Most cells hold far less than was expected of them, and a few far more."""
    from scipy import special  # a node has no need of it

    low, high = np.maximum(heard - 4 * noise, 0), np.maximum(heard, 0) + 4 * noise
    edges = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 25)
    middle = (edges[:, 1:] + edges[:, :-1]) / 2
    prior = np.diff(special.gammainc(_SPARSITY, _SPARSITY * edges / expected[:, None]))
    prior += _SURPRISE * np.diff(edges) / (expected[:, None] + middle + noise)
    middle[:, 0] *= np.where(low > 0, 1, 0.25)  # the prior crowds at 0
    cost = 0.5 * ((middle - heard[:, None]) / noise) ** 2
    odds = prior * np.exp(cost.min(axis=1, keepdims=True) - cost)
    return np.asarray((odds * middle).sum(axis=1) / odds.sum(axis=1))
