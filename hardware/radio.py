"""The one interface to every radio. A radio plays and captures samples, and knows nothing else.

Every method returns within a deadline, or raises `RadioError` with the cause and the cure.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NoReturn

from msgspec import Meta

from common.arrays import Samples
from common.errors import RadioError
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


@dataclass(frozen=True)
class RadioInfo:
    """What a tuned radio reads back."""

    serial: Annotated[str, Meta(max_length=200)]
    carrier_hz: float
    sample_rate_hz: Positive
    tx_gain_range_db: _GainRangeDb
    rx_gain_range_db: _GainRangeDb
    # none: cannot start on time. pps: can, once its time is set. shared: can, as it is.
    timing: Literal["none", "pps", "shared"] = "none"
    converter_bits: Annotated[int, Meta(ge=4, le=32)] = 12  # of the receiver


@dataclass(frozen=True)
class Capture:
    # (count,), or (antennas, count) if several were asked for. Unbroken, and taken after the call
    # began; may be short.
    samples: Samples
    faults: tuple[str, ...] = ()  # such as "overflow" or "late"


class Radio(ABC):
    """Opens muted. `offset_hz` shifts the transmitter from the tuned carrier."""

    @abstractmethod
    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        """Mute, and set both directions. Comes before any samples, and may be repeated."""

    @abstractmethod
    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        """Repeat `samples` in place of whatever was playing. They are on the air on return."""

    @abstractmethod
    def mute(self) -> None:
        """Stop transmitting, at any time. Cheap if nothing plays."""

    @abstractmethod
    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture: ...

    def close(self) -> None:
        """Mute and let go. Safe to call twice, and after any failure."""
        self.mute()

    def take_faults(self) -> list[str]:
        """Transmit faults since the last call, such as "late" or "underflow"."""
        return []

    def send_at(self, samples: Samples, gain_db: float, offset_hz: float, time_s: float) -> None:
        """Queue one burst for the radio's time `time_s`, and return without waiting for it."""
        refuse_timing()

    def time_s(self) -> float:
        refuse_timing()

    def wait_for_pps(self) -> float:
        """Wait for the next pulse per second, and return the radio's time at that pulse."""
        refuse_timing()

    def set_time_at_next_pps(self, time_s: float) -> None:
        refuse_timing()


RadioOpener = Callable[[], Radio]


def refuse_timing() -> NoReturn:
    raise RadioError(
        "This radio has no clock that can start a burst or a capture on time.",
        "Set radio.framing to cyclic.",
    )
