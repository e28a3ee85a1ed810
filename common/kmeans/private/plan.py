"""Which questions a private run asks, and what it makes of each answer.

Noisy counts become centroids by way of *particles*, which stand for the points.
It works in a box about 0 whose longest side is 2, so that no square overflows.
"""

import math

import numpy as np

from common.arrays import Floats
from common.kmeans.adaptive.survey.breathing import Cloud, Fit
from common.privacy.mechanism import deviation_for

# Each release, with its share of the budget and of the rounds.
_WITH_A_SURVEY = [
    ("total", 0.02, 0.05),
    ("coarse", 0.1, 0.15),
    ("fine", 0.73, 0.6),
    ("pulls", 0.15, 0.2),
]
_WITHOUT = [
    ("total", 0.02, 0.04),
    ("mean", 0.08, 0.08),
    *[("sizes", 0.045, 0.05), ("pulls", 0.18, 0.17)] * 4,
]
_MOST_FEATURES = 5
_POINTS_PER_NOISE = {"coarse": 4.0, "fine": 1.3}  # in an average cell
_MOST_SITES = 1500
_RADIUS = 1.3  # times a cluster's own, at which a pull is cut
_PULL_KEPT = 0.9  # about what that cut leaves of a mean's offset
_PARTICLES = 8000
_STAYS_ANYWHERE = 0.1  # of the particles: noise may have hidden a cluster
_SPARSITY, _SURPRISE = 0.15, 0.01  # the shape of a count's gamma prior, and its heavy tail's weight
_DISCOUNT = 0.7  # of the noise, off each count: false points far out would draw centroids
_BREATHS = 70


def releases_for(box: Floats) -> list[tuple[str, float, float]]:
    variance = np.sort(np.ptp(box, axis=0) ** 2)[::-1]
    return _WITH_A_SURVEY if variance[_MOST_FEATURES:].sum() <= 0.05 * variance.sum() else _WITHOUT


class Plan:
    """Its attributes are entries of the checkpoint."""

    sites: Floats  # of the question that is open
    radii: Floats | None = None  # likewise, if it asks for pulls

    def __init__(self, box: Floats, centroids: Floats) -> None:
        self.box, self.centroids, self.total = box, np.clip(centroids, *box), np.ones(1)
        # For each cluster: its size, its mean squared radius, and the variance of its centroid.
        self.clusters: Floats = np.zeros(0)
        self.particles: Floats = np.zeros(0)  # their places, within the box

    def ask(self, kind: str, noise: float, rng: np.random.Generator) -> None:
        """`noise` will be that of each sum."""
        self.sites, self.radii = self.centroids, None
        if kind in ("total", "mean"):
            self.sites = np.zeros_like(self.box[:1])
        if kind == "mean":
            self.radii = np.sqrt((self.box[1:] ** 2).sum(axis=1)) + 1e-12  # half the diagonal
        if kind == "pulls":
            self.radii = _RADIUS * np.sqrt(self.clusters[1])
        if kind == "coarse":
            self.particles = _filling(self.box, rng)
        if kind in _POINTS_PER_NOISE:  # spaced as a good quantiser of the particles would be
            most, cloud = min(60 * len(self.centroids), _MOST_SITES), self._cloud()
            count = int(np.clip(self.total[0] / noise / _POINTS_PER_NOISE[kind], 4, most))
            fit = cloud.lloyd(rng.choice(self.particles, count, replace=False), 2)
            fit = cloud.breathe(fit, [max(count // 8, 1)] * 3, rng)
            self.sites = cloud.lloyd(fit.centroids, 3).centroids

    def learn(self, kind: str, heard: Floats, noise: float, rng: np.random.Generator) -> None:
        count, features = self.centroids.shape
        if kind == "total":
            self.total = np.maximum(heard, count)
        elif kind == "coarse":
            self._resample(*self._counted(heard, noise), rng)
        elif kind == "fine":
            self._cluster(*self._counted(heard, noise), noise, rng)
        elif self.radii is None:  # the sizes
            self.clusters[0] = np.maximum(heard, 1)
            self.clusters[2] = np.maximum(self.clusters[2], 0.2 * self.clusters[1] / features)
        elif kind == "mean":
            squared = self.radii[0] ** 2 / 9  # a guess: the points fill a third of each side
            self.clusters = np.ones((3, count)) * [[1], [squared], [squared / features]]
            scatter = 0.05 * math.sqrt(squared / features) * rng.standard_normal((count, features))
            self.centroids = heard * self.radii / self.total + scatter
        else:
            size, _, doubt = self.clusters
            per_pull = self.radii / (_PULL_KEPT * size)
            gain = doubt / (doubt + (noise * per_pull) ** 2)
            self.centroids = self.centroids + (gain * per_pull)[:, None] * heard.reshape(count, -1)
            self.clusters[2] = (1 - gain) * doubt
        self.centroids = np.clip(self.centroids, *self.box)

    def _cloud(self) -> Cloud:
        return Cloud(self.particles, np.ones(len(self.particles)), in_order=False)

    def _counted(self, heard: Floats, noise: float) -> tuple[Floats, Fit]:
        """Each particle's share of the points, now that its cell is counted; and that cell."""
        cells = self._cloud().fit(self.sites)
        members = np.maximum(np.bincount(cells.labels, minlength=len(self.sites)), 1)
        counts = _posterior_mean(heard, members * self.total[0] / len(self.particles), noise)
        return (counts / members)[cells.labels], cells

    def _resample(self, weights: Floats, cells: Fit, rng: np.random.Generator) -> None:
        count, features = self.particles.shape
        odds = (1 - _STAYS_ANYWHERE) * weights / weights.sum() + _STAYS_ANYWHERE / count
        drawn = np.searchsorted(odds.cumsum(), (np.arange(count) + rng.random()) / count)
        blur = rng.normal(0, 0.5 * np.sqrt(cells.distance.mean() / features), (count, features))
        self.particles = np.clip(self.particles[drawn.clip(0, count - 1)] + blur, *self.box)

    def _cluster(self, weights: Floats, cells: Fit, noise: float, rng: np.random.Generator) -> None:
        (clusters, features), cell = self.centroids.shape, cells.labels
        counts = np.maximum(np.bincount(cell, weights), 1e-300)
        weights = weights * np.maximum(1 - _DISCOUNT * noise / counts, 0.01)[cell]
        kept = np.flatnonzero(weights > 1e-3 * weights.mean())
        cloud, weights = Cloud(self.particles[kept], weights[kept], in_order=False), weights[kept]
        fit = cloud.lloyd(rng.choice(cloud.points, clusters, p=weights / weights.sum()), 3)
        depths = np.ceil(np.geomspace(max(clusters / 4, 1), 0.3, _BREATHS)).astype(int).tolist()
        fit = cloud.lloyd(cloud.breathe(fit, depths, rng).centroids, 10)
        size = np.maximum(np.bincount(fit.labels, weights, clusters), 1)
        squared = np.bincount(fit.labels, weights * fit.distance, clusters) / size + 1e-12
        own = np.bincount(cell[kept], weights)[cell[kept]]
        spanned = np.maximum(np.bincount(fit.labels, weights / own, clusters), 1)  # cells
        doubt = squared / features * (noise**2 * spanned / size**2 + 0.05 + 0.3 / spanned)
        self.centroids, self.clusters = fit.centroids, np.array([size, squared, doubt])
        self.particles = np.zeros(0)


def _filling(box: Floats, rng: np.random.Generator) -> Floats:
    """Evenly, by Roberts's additive sequence."""
    features, ratio = box.shape[1], 2.0
    for _ in range(20):
        ratio = (1 + ratio) ** (1 / (features + 1))
    steps = np.arange(_PARTICLES)[:, None] / ratio ** np.arange(1, features + 1)
    return np.asarray(box[0] + (box[1] - box[0]) * ((steps + rng.random(features)) % 1))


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


def noise_of_counts(heard: Floats, rho: float, devices: int) -> float:
    """Devices may have left their noise out, so it is measured on the counts under zero."""
    own = deviation_for(rho)
    empty = 2 * np.sum(heard < own / 2) - np.sum(np.abs(heard) < own / 2)
    measured = math.sqrt(2 * float(np.sum(np.minimum(heard, 0) ** 2)) / max(int(empty), 1))
    return min(max(measured, 1.3 * own), own * math.sqrt(devices))
