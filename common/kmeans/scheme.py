"""What a k-means scheme is. It knows nothing of radios or sockets."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from common.arrays import Floats
from common.kmeans.census import Census
from common.kmeans.local_sums import LocalSums, Totals
from common.phy.tones import LitTones
from common.settings.experiment import Settings

Sent = Mapping[str, Any]  # arrays by name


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


class Scheme(ABC):
    """One object serves the server, and one each node."""

    centroids: Floats  # (clusters, features); the server's result so far
    converged = False  # set it to stop before the last round

    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        self.clusters, self.features = clusters, features

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        """Fill in the settings whose defaults depend on the scheme."""
        return settings

    @abstractmethod
    def tones(self) -> int:
        """How many tones a round takes."""

    def reported(self) -> int:
        """How many numbers each device sends over the control link in a round."""
        return 0

    @abstractmethod
    def start(self, census: Census, devices: int) -> None:
        """At the server, once `centroids` holds the first ones."""

    @abstractmethod
    def broadcast(self, round: int) -> Mapping[str, ArrayLike]:
        """At the server: what the nodes need beside the centroids."""

    @abstractmethod
    def update(self, heard: Heard) -> Floats | None:
        """At the server: move `centroids`. May return its estimate of Σ (point - centroid)."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """All that `restore` needs to carry on, in a new object, as if unbroken."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...


class SumsScheme(Scheme):
    """Needs only the sums per cluster, so the simulator can serve all devices in one call.

    It broadcasts `scales`, which are positive, and its reports may come merged into one row.
    """

    scales: int  # how many
    needs_utility = False

    @abstractmethod
    def encode_sums(self, sums: LocalSums, scales: Floats, round: int) -> LitTones: ...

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

    def update(self, heard: Heard) -> Floats:
        self.move(totals := self.decode(heard), heard)
        return totals.pull
