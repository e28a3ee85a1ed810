"""A stand-in's analogue side: its settings, and what they make of the samples on the air."""

import threading
from dataclasses import dataclass

import numpy as np

from common.arrays import Samples
from hardware.air.port import AirPort, Antenna
from hardware.usrp.emulator.clock import host_time_s

TOP_TX_GAIN_DB = 89.75  # the air's 0 dB
_LO_LEAK = 0.01  # of full scale


@dataclass
class Path:
    """One direction's settings."""

    carrier_hz: float = 100e6
    lo_offset_hz: float = 0.0
    sample_rate_hz: float = 1e6
    gain_db: float = 0.0


@dataclass
class Faults:
    """Trouble on request. Each count falls by one when it strikes."""

    reference_is_connected: bool = True
    underflows: int = 0
    overflows: int = 0
    timeouts: int = 0
    loses_acks: bool = False
    unplugged: bool = False
    recv_hangs_until: threading.Event | None = None


class FrontEnd:
    def __init__(self, air: AirPort, name: str) -> None:
        self._air, self._name = air, name
        self.tx, self.rx, self.faults = Path(), Path(), Faults()
        self._playing: tuple[Samples, float | None] | None = None
        self._lock = threading.RLock()
        air.stop(name)  # an earlier radio of this name may have died in mid-loop

    def check_cable(self) -> None:
        if self.faults.unplugged:
            raise RuntimeError("EnvironmentError: IOError: usb transfer failed: no device")

    def play(self, samples: Samples, start_s: float | None) -> None:
        """Loop, or send once at `start_s` on the host's clock."""
        with self._lock:
            self._playing = samples, start_s
            tx = self.tx
            if abs(tx.lo_offset_hz) < tx.sample_rate_hz / 2:
                samples = samples + np.complex64(_LO_LEAK)
            gain_db = tx.gain_db - TOP_TX_GAIN_DB
            antenna = Antenna(self._name, tx.carrier_hz, tx.sample_rate_hz, gain_db, start_s)
            self._air.play(antenna, samples)

    def apply_tx_settings(self) -> None:
        """They act on whatever has not gone out yet."""
        with self._lock:
            if self._playing is not None:
                samples, start_s = self._playing
                if start_s is None or start_s > host_time_s():
                    self.play(samples, start_s)

    def stop(self) -> None:
        with self._lock:
            if self._playing is not None:
                self._playing = None
                self._air.stop(self._name)

    def listen(self, count: int, start_s: float | None) -> Samples:
        rx = self.rx
        antenna = Antenna(self._name, rx.carrier_hz, rx.sample_rate_hz, rx.gain_db, start_s)
        return self._air.listen(antenna, count)
