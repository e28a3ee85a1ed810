"""What a k-means scheme is. It knows nothing of radios or sockets."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, make_dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Bools, Floats
from common.errors import PeerError
from common.jobs.census import Census
from common.jobs.link import Sent as Sent
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import LocalSums, Totals
from common.phy.tones import LitTones
from common.protocol.wire import floats_in
from common.settings.experiment import Settings

GIVEN = ("clusters", "features", "seed", "rounds", "options")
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
    exact: Totals | None = None  # private: the true totals, for a scheme that `takes_exact_sums`
    lost: float = 0.0  # private: Σ share × (rounds heard)², over devices that are gone


class Holding(NamedTuple):
    """The points of one node, or of all the devices of a simulation."""

    points: PointSet
    sums: Callable[[], LocalSums]  # against this round's centroids
    release: Any  # the `Releaser` that a private scheme's points must go through


class BaseScheme(ABC):
    """What the job and the nodes use of a scheme. The server has one object, and each node one."""

    Options: ClassVar[type] = make_dataclass("NoOptions", [])  # a dataclass of its own settings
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

    def reported(self) -> int:
        """How many numbers each node sends over the control link in a round."""
        return 0

    @abstractmethod
    def update(self, heard: Heard) -> Floats | None:
        """At the server: move `centroids`. May return its estimate of Σ (point - centroid)."""

    def state(self) -> dict[str, Any]:
        """All that a resumed run needs: by default, each attribute that holds numbers."""
        return {k: x for k, x in vars(self).items() if isinstance(x, _KEPT) and k not in GIVEN}

    def restore(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if not (name in GIVEN or callable(getattr(self, name, None))):
                vars(self)[name] = value if value.ndim else value.item()

    # The rest is private.

    lights_zeros = False  # a device lights tones also for a cluster in which it has no point
    release = ""  # in a replay: the earlier one that made the recording
    asks_anew = False  # the next broadcast has a question that a resumed run must ask unchanged
    trouble = ""  # what keeps it from moving the centroids now

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        """Fill in the experiment's keys whose defaults depend on the scheme."""
        return settings

    def encode_all(self, held: Holding, sent: Sent, round: int) -> tuple[LitTones, Floats]:
        """The devices' tones, and their reports as one. Raises `PeerError` at a bad `sent`."""
        raise NotImplementedError  # a user's scheme gets it from `GuardedScheme`

    def needs_centroids(self, sent: Sent) -> bool:
        return True

    def needs_utility(self, sent: Sent) -> bool:
        return False

    def takes_exact_sums(self, sent: Sent) -> bool:
        """Whether the true totals take the place of the tones in this round."""
        return False

    def check_report(self, report: Floats, points: int) -> None:  # noqa: B027
        """Raise `PeerError` if a node with so many points cannot have sent this."""

    def guarantee(self) -> dict[str, Any]:
        """Of privacy."""
        return {}


class Scheme(BaseScheme):
    """A k-means scheme. The server has one object of it, and each node has its own.

    Write `tones`, `encode` and `update`. Set things up in `start`, not in `__init__`.
    """

    @abstractmethod
    def encode(self, points: Floats, sent: Sent, round: int) -> ArrayLike:
        """At a node: its (tones,) energies. `sent["centroids"]` is always there."""

    def report(self, points: Floats, sent: Sent, round: int) -> ArrayLike:
        """At a node: the numbers that `reported` counts."""
        return np.zeros(0)


def scales_in(sent: Sent, name: str, shape: tuple[int, ...]) -> Floats:
    if not ((scales := floats_in(sent, name, shape)) > 0).all():
        raise PeerError("a scale that is not positive")
    return scales
