"""The paper's scheme: β tones for each of the D numerals of each of the C·L values."""

import math

import numpy as np
from msgspec.structs import replace

from common.arrays import Bools, Floats
from common.errors import PeerError, log
from common.jobs.census import Census
from common.kmeans.local_sums import LocalSums, Totals
from common.kmeans.scheme import Heard, SumsScheme
from common.phy.encodings import NumeralEncoding
from common.phy.tones import LitTones
from common.randomness import generator
from common.settings.experiment import Settings, filled

_LARGEST_VALUE = 1e140
_V_MAX_FLOOR = 1e-12  # of the data's spread
_ROUNDS_TO_STARVE = 12  # in a row, while some devices are missing


class PaperScheme(SumsScheme):
    """A report holds the C cluster sizes, and then the largest magnitude among the values."""

    scales = 1  # v_max
    lights_zeros = True

    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        super().__init__(settings, clusters, features)
        self._update = settings.update
        numerals = NumeralEncoding(settings.numerals)
        self._code, self._symbol_energy = numerals.code, numerals.symbol_energy

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        update = filled(settings.update, learning_rate=0.1)
        return replace(
            settings, numerals=NumeralEncoding(settings.numerals).settings, update=update
        )

    def tones(self) -> int:
        return self.clusters * self.features * self._code.tones_per_value

    def reported(self) -> int:
        return self.clusters + 1

    def encode_sums(self, sums: LocalSums, scales: Floats, round: int) -> LitTones:
        """Light one of β tones for each numeral of each value in `sums`."""
        values = np.arange(self.clusters * self.features).reshape(self.clusters, self.features)
        tone = self._code.tones(sums.pull / scales[0], values.take(sums.cluster, axis=0)).ravel()
        device = sums.device.repeat(self.features * self._code.digits)
        return LitTones(device, tone, np.full(len(tone), self._symbol_energy))

    def report_sums(self, sums: LocalSums) -> Floats:
        report = np.bincount(sums.cluster, sums.size, self.reported()).astype(np.float64)
        # The paper has no absolute value here; without it negative updates would be clipped.
        report[-1] = np.abs(sums.pull).max(initial=0.0)
        return report

    def check_report(self, report: Floats, points: int) -> None:
        if (report < 0).any() or report[-1] > _LARGEST_VALUE:
            raise PeerError("a report with a figure that is negative or out of range")
        if report[:-1].sum() != points or (report[:-1] % 1).any():
            raise PeerError(f"cluster sizes that do not add up to its {points} points")

    def start(self, census: Census, devices: int) -> None:
        update = self._update
        self._reinit_std = update.reinit_std or census.spread / 25
        self._v_max_floor = _V_MAX_FLOOR * census.spread
        self._v_max = update.first_v_max or census.spread * math.sqrt(census.count / devices)
        self._rounds_small = np.zeros(self.clusters)
        self._warned = False
        low, high = census.fence
        self._low = np.minimum(low, self.centroids.min(axis=0))
        self._high = np.maximum(high, self.centroids.max(axis=0))

    def broadcast(self, round: int) -> dict[str, Floats]:
        return {"scales": np.array([self._v_max])}

    def decode(self, heard: Heard) -> Totals:
        pull = self._code.sum_of(heard.energy) * (heard.sent["scales"][0] / self._symbol_energy)
        return Totals(heard.reports[:, :-1].sum(axis=0), pull.reshape(self.clusters, -1))

    def move(self, totals: Totals, heard: Heard) -> None:
        rate, share = self._update.learning_rate, heard.share
        assert rate is not None
        step = rate * (totals.size > 0) / np.maximum(totals.size, 1)
        moved = self.centroids + step[:, None] * totals.pull
        if self._update.min_cluster_size and (starved := self._starved(totals.size, share)).any():
            self._reinitialise(moved, starved, heard.round)
        self.centroids = np.minimum(np.maximum(moved, self._low), self._high)
        largest = float(heard.reports[:, -1].max())
        self._v_max = max(self._update.v_max_margin * largest, self._v_max_floor)

    def _starved(self, size: Floats, share: float) -> Bools:
        """A cluster is not small just because the devices that hold it missed a round or two."""
        is_small = size < share * self._update.min_cluster_size
        self._rounds_small = (self._rounds_small + 1) * is_small
        starved = self._rounds_small >= (_ROUNDS_TO_STARVE if share < 1 else 1)
        self._rounds_small[starved] = 0
        return starved

    def _reinitialise(self, moved: Floats, starved: Bools, round: int) -> None:
        hosts = self.centroids[~starved]
        if len(hosts):
            rng = generator(self.seed, "reinitialise", round)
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
