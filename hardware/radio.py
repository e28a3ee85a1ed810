"""What a radio driver is. It plays and captures samples, and knows nothing else.

A driver subclasses `Radio`, and adds the methods of each capability that its radio has.
`hardware/guard.py` gives every driver its deadlines, its checks and its muting.
"""

import functools
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Protocol, runtime_checkable

from msgspec import Meta

from common.arrays import Samples
from common.settings.experiment import GainDb, Positive, Source

_GainRangeDb = tuple[GainDb, GainDb]  # lowest, highest

# In a driver's last words, which the testbed passes on from its nodes.
LEFT_MUTED, NOT_MUTED = "is left muted", "may still be transmitting"


@dataclass(frozen=True)
class RadioChoice:
    """Which radio to open, and how."""

    name: str  # of its node
    backend: str
    address: str | None
    clock_source: Source = "internal"
    time_source: Source = "internal"
    antennas: int = 1  # to receive on
    air: Any = field(default=None, repr=False)  # private: the simulated air, for radios in it
    transmits: bool = True  # if not, it only listens, and is left as it was found
    deadline_s: float = field(default=10.0, repr=False)  # private: of a usual call


@dataclass(frozen=True)
class RadioInfo:
    """What a tuned radio reads back."""

    serial: Annotated[str, Meta(max_length=200)]
    carrier_hz: float
    sample_rate_hz: Positive
    tx_gain_range_db: _GainRangeDb | None = None  # if it transmits
    rx_gain_range_db: _GainRangeDb | None = None  # if it receives
    # none: cannot start on time. pps: can, once its time is set. shared: can, as it is.
    timing: Literal["none", "pps", "shared"] = "none"
    converter_bits: Annotated[int, Meta(ge=4, le=32)] = 12  # of the receiver
    firmware: Annotated[str, Meta(max_length=2000)] = ""  # with its model, for a fault report

    @property
    def tx_gains_db(self) -> tuple[float, float]:
        """Private, as is the next. The guard has made sure of the range of each capability."""
        return self.tx_gain_range_db or (0, 0)

    @property
    def rx_gains_db(self) -> tuple[float, float]:
        return self.rx_gain_range_db or (0, 0)


@dataclass(frozen=True)
class Capture:
    # (count,), or (antennas, count) if several were asked for. Unbroken, and taken after the call
    # began; may be short.
    samples: Samples
    faults: tuple[str, ...] = ()  # such as "overflow" or "late"


class Radio(ABC):
    """What every radio can do. The protocols below list what it may add."""

    _may_hold_interpreter = True  # its library may keep Python's lock while it waits

    @abstractmethod
    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        """Set each direction that it has. Comes before any samples, and may be repeated."""

    def mute(self) -> None:  # noqa: B027
        """Stop transmitting: at any time, and from any thread. Cheap if nothing plays."""

    def close(self) -> None:
        """Let go. Safe to call twice, and after any failure."""
        self.mute()

    def take_faults(self) -> list[str]:
        """Transmit faults since the last call, such as "late" or "underflow"."""
        return []

    @functools.cached_property
    def keeps_phase(self) -> bool:
        """Private."""
        return isinstance(self, KeepsPhase)

    def bench_clock_s(self) -> float:
        """Private. A simulated radio gives its air's clock in place of the PC's."""
        return time.monotonic()


@runtime_checkable
class Transmits(Protocol):
    """Such a radio needs a `mute` of its own. `offset_hz` shifts it from the tuned carrier."""

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        """Repeat `samples` in place of whatever was playing. They are on the air on return."""


@runtime_checkable
class Receives(Protocol):
    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture: ...


@runtime_checkable
class KeepsPhase(Protocol):
    """For long frames. The loop runs on without a gap: the link proves that before it trusts it."""

    def overwrite_loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        """Like `loop`, but each of `samples` takes the place of the running loop's own."""

    def pause_loop(self) -> None:
        """Be silent until the next `overwrite_loop`, while the loop runs on."""


class Timed(Protocol):
    """For the burst framing. A radio needs only those that its role and its `timing` call for."""

    def send_at(self, samples: Samples, gain_db: float, offset_hz: float, time_s: float) -> None:
        """Queue one burst for the radio's time `time_s`, and return without waiting for it."""

    def time_s(self) -> float: ...

    def wait_for_pps(self) -> float:
        """Wait for the next pulse per second, and return the radio's time at that pulse."""

    def set_time_at_next_pps(self, time_s: float) -> None: ...
