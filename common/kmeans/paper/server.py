"""The server half of the paper's scheme."""

import logging
import math

import numpy as np

from common.arrays import Bools, Floats
from common.kmeans.local_sums import Totals
from common.kmeans.paper.plan import paper_code, paper_symbol_energy
from common.kmeans.scheme import Broadcast, Reception, Report
from common.kmeans.start import Start
from common.randomness import generator
from common.settings.experiment import Settings

log = logging.getLogger("airmeans")

_V_MAX_FLOOR = 1e-12  # of the data's spread
_ROUNDS_TO_STARVE = 12  # in a row, while some devices are missing


class PaperServer:
    converged = False

    def __init__(self, settings: Settings, start: Start) -> None:
        update, census = settings.update, start.census
        assert update.learning_rate is not None
        self._seed, self._update, self._learning_rate = settings.seed, update, update.learning_rate
        self._code = paper_code(settings.numerals)
        self._symbol_energy = paper_symbol_energy(settings.numerals)
        self._reinit_std = update.reinit_std or census.spread / 25
        self._v_max_floor = _V_MAX_FLOOR * census.spread
        self._v_max = update.first_v_max or census.spread * math.sqrt(census.count / start.devices)
        self.centroids = start.centroids
        self._rounds_small = np.zeros(len(start.centroids))
        self._warned = False
        low, high = census.fence
        self._low = np.minimum(low, start.centroids.min(axis=0))
        self._high = np.maximum(high, start.centroids.max(axis=0))

    def broadcast(self, round: int) -> Broadcast:
        return Broadcast(round, self.centroids, np.array([self._v_max]))

    def decode(self, broadcast: Broadcast, heard: Reception, report: Report | None) -> Totals:
        assert report is not None
        pull = self._code.sum_of(heard.energy) * (broadcast.scales[0] / self._symbol_energy)
        return Totals(report.sizes, pull.reshape(broadcast.centroids.shape))

    def update(self, round: int, totals: Totals, report: Report | None, share: float) -> None:
        assert report is not None
        step = self._learning_rate * (totals.size > 0) / np.maximum(totals.size, 1)
        moved = self.centroids + step[:, None] * totals.pull
        # A cluster is not small just because the devices that hold it missed a round or two.
        self._rounds_small = (self._rounds_small + 1) * (
            totals.size < share * self._update.min_cluster_size
        )
        starved = self._rounds_small >= (_ROUNDS_TO_STARVE if share < 1 else 1)
        self._rounds_small[starved] = 0
        if starved.any():
            self._reinitialise(moved, starved, round)
        self.centroids = np.minimum(np.maximum(moved, self._low), self._high)
        self._v_max = max(self._update.v_max_margin * report.largest_value, self._v_max_floor)

    def _reinitialise(self, moved: Floats, starved: Bools, round: int) -> None:
        hosts = self.centroids[~starved]
        if len(hosts):
            rng = generator(self._seed, "reinitialise", round)
            chosen = hosts[rng.integers(len(hosts), size=int(starved.sum()))]
            moved[starved] = chosen + self._reinit_std * rng.standard_normal(chosen.shape)
        elif not self._warned:
            self._warned = True
            log.warning(
                "No cluster has %d points, so none can be re-initialised. "
                "Lower update.min_cluster_size.",
                self._update.min_cluster_size,
            )

    def state(self) -> dict[str, Floats]:
        return {
            "centroids": self.centroids,
            "v_max": np.array(self._v_max),
            "rounds_small": self._rounds_small,
        }

    def restore(self, state: dict[str, Floats]) -> None:
        self.centroids, self._rounds_small = state["centroids"], state["rounds_small"]
        self._v_max = float(state["v_max"])
