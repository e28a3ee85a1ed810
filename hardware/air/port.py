"""How a simulated radio meets the simulated air, in this process or another."""

from typing import Annotated, Protocol

import msgspec
from msgspec import Meta

from common.arrays import Samples
from common.limits import MAX_RADIO_ANTENNAS
from common.settings.experiment import Name

_REQUEST_S, _BYTES_PER_S = 2e-3, 20 * 2**20
# About what a Pluto's driver needs. Simulated radios without such a protocol are charged the same.
REQUESTS = {"loop": 6, "mute": 4, "overwrite": 4, "pause": 2, "capture": 5}


class Antenna(msgspec.Struct, frozen=True):
    """One radio's settings, as its own crystal sees them. The air adds the crystal's error.

    Gains are a Pluto's: at most 0 dB to transmit, about 0 to 71 dB to receive.
    """

    name: Name
    carrier_hz: Annotated[float, Meta(gt=0, le=2e10)]
    sample_rate_hz: Annotated[float, Meta(ge=1e3, le=1e9)]
    gain_db: Annotated[float, Meta(ge=-200, le=200)]
    # A time on whatever clock the radios share. None: loop, or listen at once.
    start_s: Annotated[float, Meta(ge=-1e12, le=1e12)] | None = None
    antennas: Annotated[int, Meta(ge=1, le=MAX_RADIO_ANTENNAS)] = 1  # to listen on
    loop: Annotated[int, Meta(ge=0, le=2**62)] = 0  # one that keeps its number keeps its phase


def usb_time_s(requests: int, samples: int = 0) -> float:
    """On the one bus that all radios share."""
    return requests * _REQUEST_S + 4 * samples / _BYTES_PER_S


class AirPort(Protocol):
    """Calls may come from any thread."""

    converter_bits: int  # 0 for a perfect converter

    def play(self, antenna: Antenna, samples: Samples) -> None:
        """Replace what this radio sends. A burst is heard by captures whose times overlap it."""

    def stop(self, name: str) -> None: ...

    def charge(self, seconds: float) -> None:
        """Let the time pass that a radio has taken on its bus."""

    def clock_s(self) -> float:
        """What the PC's clock would show on such a bench."""

    def listen(self, antenna: Antenna, count: int) -> Samples:
        """The sum of all that plays, with noise: (count,), or (antennas, count) for several."""
