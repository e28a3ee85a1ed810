"""A link gives one sum, simulated or on radios. It knows nothing of what is summed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from common.arrays import Bools
from common.phy.tones import LitTones, Reception
from common.plugins.registry import Need
from common.protocol.messages import Coding, Request
from common.protocol.wire import pack_arrays

ValueT = TypeVar("ValueT")
Sent = Mapping[str, Any]  # arrays by name
Reader = Callable[[str, Sent], ValueT]  # of a node's name and arrays; may raise `PeerError`
Send = Callable[[LitTones], None]  # takes a block of the devices' tones


@dataclass
class Call:
    """What a job asks of the nodes in one round."""

    task: Need
    round: int
    sent: Sent
    tones: int = 0
    coding: Coding | None = None  # None: the task chooses its own tones
    fixed: Sent = field(default_factory=dict)  # sent too, but not billed: never new, or to score by
    reported: int = 0  # numbers that each node sends back over the control link
    takes_erasures: bool = False
    read: Reader[Any] = lambda name, told: told

    def request(self) -> Request:
        return Request(self.task, self.round, pack_arrays({**self.sent, **self.fixed}), self.coding)


@dataclass
class Outcome:
    """What came back."""

    reception: Reception
    devices: Sequence[str]  # those that took part
    share: float  # of all the points, that they hold
    told: Mapping[str, Any]  # over the control link, by each node for all its devices
    truth: Any = None  # what simulated devices know beside that. It only scores the round
    weights: Mapping[str, float] | None = None  # on radios: by device, its node's measured power
    v_max: tuple[float, ...] = ()  # if the call's coding follows the values
    clipped: int | None = None  # how many values were past v_max, where that is known


@dataclass
class Answers:
    took_part: Bools | None  # None: all did
    told: Mapping[str, Any]
    truth: Any = None
    v_max: tuple[float, ...] = ()
    clipped: int | None = None


class Devices(Protocol):
    """All the devices of a simulation."""

    def answer(self, call: Call, roll_calls: Iterator[Bools | None], send: Send) -> Answers:
        """By the first roll call at which enough of them can."""


class Link(ABC):
    features: tuple[str, ...]
    is_simulated = False  # the devices' points are in this process

    @abstractmethod
    def sum(self, call: Call) -> Outcome: ...

    def points(self, *, present: bool = False) -> dict[str, dict[str, int]]:
        """On radios, by node and device: how many each holds, if it says.

        Of all that have ever joined, or of those `present` in each node's latest answer.
        """
        return {}

    def query(self, call: Call) -> dict[str, Any]:
        """On radios: what each node answers over the control link alone."""
        return {}
