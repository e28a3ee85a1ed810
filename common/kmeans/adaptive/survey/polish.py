"""Lloyd steps over the air, each as long as the survey's doubt and the air's noise allow."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Floats
from common.kmeans.adaptive.survey.tones import PULL_ENERGY, Average
from common.kmeans.scheme import Heard

_USUAL_PULL = 0.3  # of √(size·SSE), which none can exceed
# A step moves the cluster's borders, and so its mean: by a share of the step, and a little anyway.
_DOUBT_PER_MOVE, _DOUBT_PER_ROUND = 0.3, 0.004


@dataclass
class Polish:
    """Each has a row for each cluster."""

    size: Floats
    utility: Floats
    sse: Floats
    doubt: Floats  # the variance of each centroid about its cluster's mean
    energy: Floats  # the mean on a cluster's tones; a look errs by as much

    @property
    def excess(self) -> float:
        """The share of the inertia that the doubt may cost."""
        return float(self.size @ self.doubt.sum(axis=1) / self.sse.sum())

    def scales(self) -> Floats:
        size = self.size[:, None]
        return np.sqrt(_USUAL_PULL**2 * size * self.sse + 9 * size**2 * self.doubt)

    def step(
        self, heard: Heard, average: Average, rounds_done: int, rounds_behind: float
    ) -> tuple[Floats, Floats]:
        """A Kalman filter's move for each centroid, and the pulls as they were heard."""
        shape, size = self.doubt.shape, self.size[:, None]
        energy, looks, alike = average
        falling, rising = energy[::2].reshape(shape), energy[1::2].reshape(shape)
        looks = np.minimum(looks[::2], looks[1::2]).reshape(shape)
        unit = self.scales() / (PULL_ENERGY * size * heard.share)
        was_heard = (looks > 0).astype(np.float64)
        to_mean = (rising - falling) * unit * was_heard
        mean, got = ((falling + rising) * was_heard).sum(axis=1) / 2, was_heard.sum(axis=1)
        news = (mean - got * self.energy) / np.maximum(got, 1)
        self.energy = self.energy + news / min(rounds_done + 1, 4)
        error = 2 * ((np.maximum(self.energy, 0)[:, None] + heard.noise_power) * unit) ** 2
        gain = self.doubt * looks / (self.doubt * looks + error + 1e-300)
        # As far as its tones err alike, a round is worth no more than each of those behind it.
        rate = np.minimum(gain, 1 / (1 + min(3 * alike, 1.5) * rounds_behind))
        radius = np.sqrt(self.sse / size + self.doubt)
        move = np.minimum(np.maximum(rate * to_mean, -radius), radius)
        self.doubt = (1 - gain) * self.doubt + _DOUBT_PER_MOVE * move**2
        self.doubt += _DOUBT_PER_ROUND * self.sse / size / (rounds_done + 1)
        return move, to_mean * size * heard.share
