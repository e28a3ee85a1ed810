"""What a k-means scheme is. It knows nothing of radios or sockets."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Bools, Floats
from common.errors import PeerError
from common.kmeans.census import Census
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import LocalSums, Totals
from common.phy.tones import LitTones, Reception
from common.protocol.wire import floats_in
from common.settings.experiment import Settings

Sent = Mapping[str, Any]  # arrays by name

_GIVEN = ("clusters", "features", "seed", "rounds", "options")
_KEPT = (np.ndarray, np.number, np.bool_, int, float, complex)


@dataclass(frozen=True)
class Heard:
    """What one round delivers to the server. One device's tone of unit energy arrives as 1."""

    round: int  # from 1
    sent: Sent  # this round's broadcast
    energy: Floats  # (tones,) less the noise floor, so some are negative
    noise_power: float
    devices: int  # how many took part
    share: float  # of all the points, that those devices hold
    reports: Floats  # (devices, reported), from the control link
    erased: Bools  # (tones,) not heard, and given as 0; none unless the scheme `takes_erasures`

    @classmethod
    def of(
        cls, round: int, sent: Sent, got: Reception, devices: int, share: float, reports: Floats
    ) -> "Heard":
        """Private."""
        return cls(round, sent, got.energy, got.noise_power, devices, share, reports, got.erased)


@dataclass
class NoOptions:
    pass


class Scheme(ABC):
    """A k-means scheme. The server has one object of it, and each node has its own.

    Write `tones`, `encode` and `update`. Set things up in `start`, not in `__init__`.
    """

    Options: ClassVar[type] = NoOptions  # a dataclass of its own settings
    options: Any  # their values
    centroids: Floats  # (clusters, features), at the server: the result so far
    converged = False  # set it to stop before the last round
    takes_erasures = False  # if not, tones that a stranger hit are sent again

    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        self.clusters, self.features = clusters, features
        self.seed, self.rounds = settings.seed, settings.rounds

    @abstractmethod
    def tones(self) -> int:
        """How many tones a round takes."""

    def start(self, census: Census, devices: int) -> None:  # noqa: B027
        """At the server, once `centroids` holds the first ones."""

    def broadcast(self, round: int) -> Mapping[str, ArrayLike]:
        """At the server: what the nodes need beside the centroids."""
        return {}

    @abstractmethod
    def encode(self, points: Floats, sent: Sent, round: int) -> ArrayLike:
        """At a node: its (tones,) energies. `sent["centroids"]` is always there."""

    def reported(self) -> int:
        """How many numbers each node sends over the control link in a round."""
        return 0

    def report(self, points: Floats, sent: Sent, round: int) -> ArrayLike:
        """At a node: those numbers."""
        return np.zeros(0)

    @abstractmethod
    def update(self, heard: Heard) -> Floats | None:
        """At the server: move `centroids`. May return its estimate of Σ (point - centroid)."""

    def state(self) -> dict[str, Any]:
        """All that a resumed run needs: by default, each attribute that holds numbers."""
        return {name: value for name, value in _own(self).items() if isinstance(value, _KEPT)}

    def restore(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if not (name in _GIVEN or callable(getattr(self, name, None))):
                vars(self)[name] = value if value.ndim else value.item()

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        """Private. Fill in the experiment's keys whose defaults depend on the scheme."""
        return settings


def _own(scheme: Scheme) -> dict[str, Any]:
    return {name: value for name, value in vars(scheme).items() if name not in _GIVEN}


def unkept_attributes(scheme: Scheme) -> list[str]:
    """Those that the default `state` leaves out, and that may change from round to round."""
    changing = (list, dict, set, deque, np.random.Generator, np.random.RandomState)
    return [name for name, value in _own(scheme).items() if isinstance(value, changing)]


def scales_in(sent: Sent, name: str, shape: tuple[int, ...]) -> Floats:
    if not ((scales := floats_in(sent, name, shape)) > 0).all():
        raise PeerError("a scale that is not positive")
    return scales


class SumsScheme(Scheme):
    """Needs only the sums per cluster, so the simulator can serve all devices in one call.

    It broadcasts `scales`, which are positive, and its reports may come merged into one row.
    """

    scales: int  # how many
    needs_utility = False

    @abstractmethod
    def encode_sums(self, sums: LocalSums, scales: Floats, round: int) -> LitTones: ...

    def encode_all(self, points: PointSet, sums: LocalSums, sent: Sent, round: int) -> LitTones:
        """The tones of all the devices that `points` holds. Raises `PeerError` at a bad `sent`."""
        return self.encode_sums(sums, scales_in(sent, "scales", (self.scales,)), round)

    def report_sums(self, sums: LocalSums) -> Floats:
        return sums.size[:0]

    def check_report(self, report: Floats, points: int) -> None:
        """Raise `PeerError` if a node with so many points cannot have sent this."""

    @abstractmethod
    def decode(self, heard: Heard) -> Totals:
        """Estimate the totals. Changes no state."""

    @abstractmethod
    def move(self, totals: Totals, heard: Heard) -> None:
        """The `exact` channel calls this with the true totals."""

    def encode(self, points: Floats, sent: Sent, round: int) -> Floats:
        return self.encode_all(*self._sums_of(points, sent), sent, round).summed(self.tones())

    def report(self, points: Floats, sent: Sent, round: int) -> Floats:
        return self.report_sums(self._sums_of(points, sent)[1])

    def _sums_of(self, points: Floats, sent: Sent) -> tuple[PointSet, LocalSums]:
        prepared = PointSet(points, np.zeros(len(points), np.int64))
        sums = prepared.sums(sent["centroids"], utility=self.needs_utility)
        return prepared, sums.with_empty_pairs(1, self.clusters)

    def update(self, heard: Heard) -> Floats | None:
        self.move(totals := self.decode(heard), heard)
        return totals.pull
