"""The paper's scheme: β tones for each of the D numerals of each of the C·L values."""

import math

import numpy as np
from msgspec.structs import replace

from common.arrays import Bools, Floats
from common.errors import PeerError, log
from common.jobs.census import Census
from common.kmeans.scheme import BaseScheme, Heard, Holding, Sent, scales_in
from common.phy.encodings import NumeralEncoding
from common.phy.tones import SILENCE, LitTones
from common.randomness import generator
from common.settings.experiment import Settings, filled

_LARGEST_VALUE = 1e140
_V_MAX_FLOOR = 1e-12  # of the data's spread
_ROUNDS_TO_STARVE = 12  # in a row, while some devices are missing


class PaperScheme(BaseScheme):
    """A report holds the C cluster sizes, and then the largest magnitude among the values."""

    lights_zeros = True
    _warned = False

    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        super().__init__(settings, clusters, features)
        self._update, self._is_exact = settings.update, settings.channel.is_exact
        self._numerals = NumeralEncoding(settings.numerals)

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        numerals = NumeralEncoding(settings.numerals).settings
        update = filled(settings.update, learning_rate=0.1)
        return replace(settings, numerals=numerals, update=update)

    def tones(self) -> int:
        return self._numerals.tones(self.clusters * self.features)

    def reported(self) -> int:
        return self.clusters + 1

    def takes_exact_sums(self, sent: Sent) -> bool:
        return self._is_exact

    def encode_all(self, held: Holding, sent: Sent, round: int) -> tuple[LitTones, Floats]:
        """Light one of β tones for each numeral of each value."""
        sums, (v_max,), code = held.sums(), scales_in(sent, "scales", (1,)), self._numerals.code
        report = np.bincount(sums.cluster, sums.size, self.reported()).astype(np.float64)
        # The paper has no absolute value here; without it negative updates would be clipped.
        report[-1] = np.abs(sums.pull).max(initial=0.0)
        if self.takes_exact_sums(sent):
            return SILENCE, report
        values = np.arange(self.clusters * self.features).reshape(self.clusters, self.features)
        tone = code.tones(sums.pull / v_max, values.take(sums.cluster, axis=0)).ravel()
        device = sums.device.repeat(self.features * code.digits)
        return LitTones(device, tone, np.full(len(tone), self._numerals.symbol_energy)), report

    def check_report(self, report: Floats, points: int) -> None:
        if (report < 0).any() or report[-1] > _LARGEST_VALUE:
            raise PeerError("a report with a figure that is negative or out of range")
        if report[:-1].sum() != points or (report[:-1] % 1).any():
            raise PeerError(f"cluster sizes that do not add up to its {points} points")

    def start(self, census: Census, devices: int) -> None:
        update = self._update
        self._reinit_std = update.reinit_std or census.spread / 25
        self._v_max_floor = _V_MAX_FLOOR * census.spread
        self.v_max = update.first_v_max or census.spread * math.sqrt(census.count / devices)
        self.rounds_small = np.zeros(self.clusters)
        low, high = census.fence
        self._low = np.minimum(low, self.centroids.min(axis=0))
        self._high = np.maximum(high, self.centroids.max(axis=0))

    def broadcast(self, round: int) -> dict[str, Floats]:
        return {"scales": np.array([self.v_max])}

    def update(self, heard: Heard) -> Floats:
        if heard.exact:
            size, pull = heard.exact.size, heard.exact.pull
        else:
            size = heard.reports[:, :-1].sum(axis=0)
            unit = heard.sent["scales"][0] / self._numerals.symbol_energy
            pull = (self._numerals.code.sum_of(heard.energy) * unit).reshape(self.clusters, -1)
        assert self._update.learning_rate is not None
        step = self._update.learning_rate * (size > 0) / np.maximum(size, 1)
        moved = self.centroids + step[:, None] * pull
        if self._update.min_cluster_size and (starved := self._starved(size, heard.share)).any():
            self._reinitialise(moved, starved, heard.round)
        self.centroids = np.minimum(np.maximum(moved, self._low), self._high)
        largest = float(heard.reports[:, -1].max())
        self.v_max = max(self._update.v_max_margin * largest, self._v_max_floor)
        return pull

    def _starved(self, size: Floats, share: float) -> Bools:
        """A cluster is not small just because the devices that hold it missed a round or two."""
        is_small = size < share * self._update.min_cluster_size
        self.rounds_small = (self.rounds_small + 1) * is_small
        starved = self.rounds_small >= (_ROUNDS_TO_STARVE if share < 1 else 1)
        self.rounds_small[starved] = 0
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
        return {key: np.array(vars(self)[key]) for key in ("centroids", "v_max", "rounds_small")}
