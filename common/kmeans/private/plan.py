"""Which questions a private run asks, and what it makes of each answer.

It works in a box about 0 whose longest side is 2, so that no square overflows.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from common.arrays import Floats
from common.kmeans.private.estimate import Particles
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


def releases_for(box: Floats) -> list[tuple[str, float, float]]:
    variance = np.sort(np.ptp(box, axis=0) ** 2)[::-1]
    return _WITH_A_SURVEY if variance[_MOST_FEATURES:].sum() <= 0.05 * variance.sum() else _WITHOUT


@dataclass
class Plan:
    box: Floats
    centroids: Floats
    total: Floats = field(default_factory=lambda: np.ones(1))
    # For each cluster: its size, its mean squared radius, and the variance of its centroid.
    clusters: Floats = field(default_factory=lambda: np.zeros(0))
    particles: Floats = field(default_factory=lambda: np.zeros(0))

    def question(self, kind: str, noise: float, rng: np.random.Generator) -> tuple[Floats, Any]:
        """The sites, and their radii if it asks for pulls. `noise` will be that of each sum."""
        if kind in ("total", "mean"):
            return np.zeros_like(self.box[:1]), None if kind == "total" else self._half_diagonal[
                None
            ]
        if kind in _POINTS_PER_NOISE:
            if kind == "coarse":
                self.particles = Particles.filling(self.box, rng).places
            most = min(60 * len(self.centroids), _MOST_SITES)
            count = int(np.clip(self.total[0] / noise / _POINTS_PER_NOISE[kind], 4, most))
            return Particles(self.particles).sites(count, rng), None
        return self.centroids, None if kind == "sizes" else _RADIUS * np.sqrt(self.clusters[1])

    def learn(
        self,
        kind: str,
        sites: Floats,
        radii: Any,
        heard: Floats,
        noise: float,
        rng: np.random.Generator,
    ) -> None:
        count, features = self.centroids.shape
        if kind == "total":
            self.total = np.maximum(heard, count)
        elif kind in _POINTS_PER_NOISE:
            particles = Particles(self.particles)
            weights, cell = particles.weights(sites, heard, noise, self.total[0])
            if kind == "coarse":
                self.particles = particles.resampled(weights, sites, self.box, rng).places
            else:
                self.centroids, *clusters = particles.clustered(weights, cell, noise, count, rng)
                self.clusters, self.particles = np.array(clusters), np.zeros(0)
        elif kind == "mean":
            squared = self._half_diagonal**2 / 9  # a guess: the points fill a third of each side
            self.clusters = np.ones((3, count)) * [[1], [squared], [squared / features]]
            scatter = 0.05 * math.sqrt(squared / features) * rng.standard_normal((count, features))
            self.centroids = heard * radii / self.total + scatter
        elif kind == "sizes":
            self.clusters[0] = np.maximum(heard, 1)
            self.clusters[2] = np.maximum(self.clusters[2], 0.2 * self.clusters[1] / features)
        else:
            self._step(radii, heard.reshape(count, features), noise)
        self.centroids = np.clip(self.centroids, *self.box)

    def _step(self, radii: Floats, pulls: Floats, noise: float) -> None:
        size, _, doubt = self.clusters
        per_pull = radii / (_PULL_KEPT * size)
        gain = doubt / (doubt + (noise * per_pull) ** 2)
        self.centroids = self.centroids + (gain * per_pull)[:, None] * pulls
        self.clusters[2] = (1 - gain) * doubt

    @property
    def _half_diagonal(self) -> Floats:
        return np.asarray(np.sqrt((self.box[1] ** 2).sum()) + 1e-12)


def noise_of_counts(heard: Floats, rho: float, devices: int) -> float:
    """Devices may have left their noise out, so it is measured on the counts under zero."""
    own = deviation_for(rho)
    empty = 2 * np.sum(heard < own / 2) - np.sum(np.abs(heard) < own / 2)
    measured = math.sqrt(2 * float(np.sum(np.minimum(heard, 0) ** 2)) / max(int(empty), 1))
    return min(max(measured, 1.3 * own), own * math.sqrt(devices))
