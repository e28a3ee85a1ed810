"""A stand-in's analogue side: its settings, and what they make of the samples on the air."""

import threading
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from common.arrays import Samples
from hardware.air.port import REQUESTS, AirPort, Antenna, usb_time_s
from hardware.usrp.emulator.clock import DeviceClock, host_time_s

_LO_LEAK = 0.01  # of full scale


@dataclass(frozen=True)
class Model:
    channels: int
    top_tx_gain_db: float  # the air's 0 dB
    tx_gain_step_db: float


MODELS = {
    "B200": Model(1, 89.75, 0.25),
    "B210": Model(2, 89.75, 0.25),
    "N210": Model(1, 31.5, 0.5),  # with a UBX or an SBX
}


@dataclass
class SignalChain:
    """The settings of one channel, in one direction."""

    carrier_hz: float = 100e6
    lo_offset_hz: float = 0.0
    sample_rate_hz: float = 1e6
    gain_db: float = 0.0
    bandwidth_hz: float = 56e6  # of the analogue filter, round the LO


@dataclass
class UsrpFaults:
    """Trouble on request. Each count falls by one when it strikes."""

    reference_is_connected: bool = True
    delay_samples: int = 0  # from a burst's time to its first sample on the air
    coarser_gain_step_db: float = 0  # than the one advertised
    claimed_opens: int = 0  # another process is looking for its own radio
    host_stalls_s: float = 0  # once, before the next samples of a loop
    underflows: int = 0
    overflows: int = 0
    timeouts: int = 0
    loses_acks: bool = False
    unplugged: bool = False
    recv_hangs_until: threading.Event | None = None


class FrontEnd:
    def __init__(self, air: AirPort, name: str, model: Model) -> None:
        self._air, self._name, self.model, self.clock = air, name, model, DeviceClock()
        self.transmitters = [SignalChain() for _ in range(model.channels)]
        self.receivers = [SignalChain() for _ in range(model.channels)]
        self.tx, self.rx, self.faults = self.transmitters[0], self.receivers[0], UsrpFaults()
        self._playing: tuple[Samples, float | None] | None = None
        self._lock = threading.RLock()
        self.queue_samples = 0  # that the USB transfers hold
        self.streams = 0  # each starts at a phase of its own
        air.stop(name)  # an earlier radio of this name may have died in mid-loop

    def check_cable(self) -> None:
        if self.faults.unplugged:
            raise RuntimeError("EnvironmentError: IOError: usb transfer failed: no device")

    def play(self, samples: Samples, start_s: float | None, kind: str = "loop") -> None:
        """Loop, or send once at `start_s` on the host's clock."""
        self._air.charge(usb_time_s(REQUESTS[kind], len(samples)))
        self._radiate(samples, start_s)

    def _radiate(self, samples: Samples, start_s: float | None) -> None:
        with self._lock:
            self._playing = samples, start_s
            tx = self.tx
            if abs(tx.lo_offset_hz) < tx.sample_rate_hz / 2:
                samples = samples + np.complex64(_LO_LEAK)
            gain_db = tx.gain_db - self.model.top_tx_gain_db
            if start_s is not None:
                start_s += self.faults.delay_samples / tx.sample_rate_hz
            antenna = Antenna(self._name, tx.carrier_hz, tx.sample_rate_hz, gain_db, start_s)
            self._air.play(replace(antenna, loop=self.streams), samples)

    def apply_tx_settings(self) -> None:
        """They act on whatever has not gone out yet."""
        with self._lock:
            if self._playing is not None:
                samples, start_s = self._playing
                if start_s is None or start_s > host_time_s():
                    self._radiate(samples, start_s)

    def stop(self, kind: str = "mute") -> None:
        with self._lock:
            if self._playing is not None:
                self._playing = None
                self._air.charge(usb_time_s(REQUESTS[kind]))
                self._air.stop(self._name)

    def listen(self, channels: int, count: int, start_s: float | None) -> Samples:
        """(channels, count). A channel that is tuned elsewhere hears nothing."""
        self._air.charge(usb_time_s(REQUESTS["capture"], count * channels))
        rx = self.rx
        antenna = Antenna(
            self._name, rx.carrier_hz, rx.sample_rate_hz, rx.gain_db, start_s, channels
        )
        rows = np.array(self._air.listen(antenna, count), np.complex64, ndmin=2)
        for row, path in zip(rows, self.receivers, strict=False):
            row *= 10 ** ((path.gain_db - rx.gain_db) / 20) * (path.carrier_hz == rx.carrier_hz)
        return rows
