"""One round of the adaptive scheme at the server."""

import math

import numpy as np

from common.arrays import Floats
from common.experiment import Settings
from common.local_sums import Totals
from common.scheme import Broadcast, Reception, Report
from edge_server.adaptive.beliefs import Beliefs
from edge_server.adaptive.decoder import MAX_LOOKS, Decoder, Reading
from edge_server.adaptive.search import Search
from edge_server.start import Start

_STEP = 1.2
_DAMP = 1.0
_MAX_STEP = 1.0


class AdaptiveServer:
    def __init__(self, settings: Settings, start: Start) -> None:
        assert settings.update.learning_rate is not None
        census = start.census
        self._learning_rate, self._points = settings.update.learning_rate, census.count
        self.centroids = start.centroids
        self._decoder = Decoder(settings, *start.centroids.shape)
        self._beliefs = Beliefs(census, start.centroids)
        exact = settings.channel.model == "exact"
        self._looks = MAX_LOOKS if exact else min(self._decoder.map.pull_looks, MAX_LOOKS)
        self._search = Search(settings, census, self._beliefs, self._looks)
        self._inertia = float(self._beliefs.sse.sum())
        reach = 10 * math.sqrt(census.count) * census.std
        self._low, self._high = census.mean - reach, census.mean + reach

    @property
    def converged(self) -> bool:
        return self._search.converged

    def broadcast(self, round: int) -> Broadcast:
        return Broadcast(round, self.centroids, self._beliefs.scales(self._inertia))

    def decode(self, broadcast: Broadcast, heard: Reception, report: Report | None) -> Totals:
        return self._decoder.read(broadcast, heard)

    def update(self, round: int, totals: Totals, report: Report | None, share: float) -> None:
        reading = totals if isinstance(totals, Reading) else Reading.of_exact(totals)
        if reading.silent:
            return
        beliefs, search = self._beliefs, self._search
        memory, calm = search.pace(round)
        beliefs.absorb(reading.statistics / share, reading.statistic_looks, memory)
        looks = reading.pull_looks
        rate = self._learning_rate * _STEP * looks / (looks + _DAMP + calm * self._looks)
        size = np.maximum(beliefs.size, 1.0)[:, None]
        radius = _MAX_STEP * np.sqrt(beliefs.sse / size)
        step = np.minimum(np.maximum(rate * reading.pull / (share * size), -radius), radius)
        inertia = reading.baseline * self._points + reading.excess / share
        moved = search.after_round(round, self.centroids + step, inertia)
        self.centroids = np.minimum(np.maximum(moved, self._low), self._high)
        beliefs.bound(self.centroids)
        believed = float(beliefs.sse.sum())
        self._inertia = min(max(0.5 * (self._inertia + inertia), believed / 2), believed * 2)

    def state(self) -> dict[str, Floats]:
        return {
            "centroids": self.centroids,
            "inertia": np.array(self._inertia),
            "beliefs": self._beliefs.values.copy(),
            "looks": self._beliefs.looks,
            **self._search.state(),
        }

    def restore(self, state: dict[str, Floats]) -> None:
        self.centroids, self._inertia = state["centroids"], float(state["inertia"])
        self._beliefs.values[:], self._beliefs.looks = state["beliefs"], state["looks"]
        self._search.restore(state)
