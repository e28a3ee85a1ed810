"""From tone energies to one round's estimates."""

import functools
from dataclasses import dataclass

import numpy as np

from common.arrays import Floats
from common.kmeans.adaptive.tone_map import ToneMap, adaptive_numerals, silent_zero_weights
from common.kmeans.local_sums import Totals
from common.kmeans.scheme import Heard
from common.settings.experiment import Settings

# Flat fading and absent devices err alike on every tone, so one round is never worth more.
MAX_LOOKS = 6.0
SILENCE = 1e-9


@dataclass(frozen=True, kw_only=True)
class Reading(Totals):
    """Totals, and how well each is known. A value whose turn it was not is 0, with 0 looks.

    One look is one faded tone well above the noise: its error is as large as its value.
    """

    statistics: Floats  # size, utility and sse, flat
    statistic_looks: Floats | float
    pull_looks: Floats | float
    excess: float  # the inertia, less `baseline` for each point
    baseline: float
    silent: bool

    @classmethod
    def of_exact(cls, totals: Totals) -> "Reading":
        assert totals.sse is not None
        assert totals.utility is not None
        return cls(
            totals.size,
            totals.pull,
            statistics=np.concatenate([totals.size, totals.utility, totals.sse.ravel()]),
            statistic_looks=MAX_LOOKS,
            pull_looks=MAX_LOOKS,
            excess=0.0,
            baseline=float(totals.sse.sum() / max(totals.size.sum(), 1)),
            silent=not totals.size.any(),
        )


class Decoder:
    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        self.map = ToneMap(settings, clusters, features)
        numerals = adaptive_numerals(settings)
        self._weights = silent_zero_weights(numerals.code) / numerals.symbol_energy
        self._noise_gain = float(self._weights @ self._weights)

    def read(self, heard: Heard) -> Reading:
        shape, scales = heard.sent["centroids"].shape, heard.sent["scales"]
        slot, first = self.map.slot_of_tone(heard.round), self.map.first_pull_slot
        looks = np.bincount(slot, ~heard.erased, self.map.slots)
        energy = np.bincount(slot, heard.energy, self.map.slots) / np.maximum(looks, 1)
        statistics = energy[:first] * scales[:first]
        pull = energy[first:-2].reshape(-1, len(self._weights)) @ self._weights * scales[first:-2]
        noise = heard.noise_power
        pull_looks: Floats = functools.reduce(np.minimum, looks[first:-2].reshape(len(pull), -1).T)
        pull *= pull_looks > 0
        pull_looks = pull_looks / (1 + 4 * self._noise_gain * noise**2)
        return Reading(
            statistics[: shape[0]],
            pull.reshape(shape),
            statistics[2 * shape[0] :].reshape(shape),
            statistics[shape[0] : 2 * shape[0]],
            statistics=statistics,
            statistic_looks=np.minimum(looks[:first] / (1 + noise) ** 2, MAX_LOOKS),
            pull_looks=np.minimum(pull_looks, MAX_LOOKS).reshape(shape),
            excess=float((energy[-1] - energy[-2]) * scales[-2] * bool(looks[-2] and looks[-1])),
            baseline=float(scales[-1]),
            silent=bool(heard.energy.max() < SILENCE),
        )
