"""How a simulated radio meets the simulated air, in this process or another."""

from typing import Annotated, Protocol

import msgspec
from msgspec import Meta

from common.arrays import Samples
from common.limits import MAX_RADIO_ANTENNAS
from common.settings.experiment import Name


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


class AirPort(Protocol):
    """Calls may come from any thread."""

    def play(self, antenna: Antenna, samples: Samples) -> None:
        """Replace what this radio sends. A burst is heard by captures whose times overlap it."""

    def stop(self, name: str) -> None: ...

    def converter_bits(self) -> int:
        """0 for a perfect converter."""

    def listen(self, antenna: Antenna, count: int) -> Samples:
        """The sum of all that plays, with noise: (count,), or (antennas, count) for several."""
