"""A radio that plays straight into the simulated air."""

from common.arrays import Samples
from hardware.air.port import REQUESTS, AirPort, Antenna, usb_time_s
from hardware.radio import Capture, KeepsPhase, Radio, RadioInfo, Receives, Timed, Transmits


class LoopbackRadio(Radio, Transmits, Receives, Timed, KeepsPhase):
    """Has a Pluto's gains and pace, and starts on time. Its clock moves only with its captures."""

    _may_hold_interpreter = False

    def __init__(self, air: AirPort, name: str, antennas: int = 1) -> None:
        self._air, self._name, self._antennas = air, name, antennas
        self._carrier_hz = self._sample_rate_hz = self._time_s = 0.0
        self._playing, self._loops = False, 0

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        self._playing = True  # an earlier radio of this name may have died in mid-loop
        self.mute()
        self._carrier_hz, self._sample_rate_hz = carrier_hz, sample_rate_hz
        serial, bits = f"loopback-{self._name}", max(self._air.converter_bits or 12, 4)
        gains_db = (-89.75, 0.0), (0.0, 71.0)
        return RadioInfo(serial, carrier_hz, sample_rate_hz, *gains_db, "shared", bits)

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        self._loops += 1
        self._play("loop", samples, self._antenna(gain_db, offset_hz, None))

    def overwrite_loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        self._play("overwrite", samples, self._antenna(gain_db, offset_hz, None))

    def send_at(self, samples: Samples, gain_db: float, offset_hz: float, time_s: float) -> None:
        self._play("loop", samples, self._antenna(gain_db, offset_hz, time_s))

    def pause_loop(self) -> None:
        self._stop("pause")

    def mute(self) -> None:
        self._loops += 1
        self._stop("mute")

    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture:
        self._time_s = max(self._time_s, time_s or 0.0) + count / self._sample_rate_hz
        self._air.charge(usb_time_s(REQUESTS["capture"], count * self._antennas))
        return Capture(self._air.listen(self._antenna(gain_db, 0.0, time_s), count))

    def bench_clock_s(self) -> float:
        return self._air.clock_s()

    def time_s(self) -> float:
        return self._time_s

    def wait_for_pps(self) -> float:
        self._time_s = self._time_s // 1 + 1
        return self._time_s

    def set_time_at_next_pps(self, time_s: float) -> None:
        self._time_s = time_s - 1

    def _play(self, kind: str, samples: Samples, antenna: Antenna) -> None:
        self._playing = True
        self._air.charge(usb_time_s(REQUESTS[kind], len(samples)))
        self._air.play(antenna, samples)

    def _stop(self, kind: str) -> None:
        if self._playing:
            self._playing = False  # an air that is gone is not asked twice
            self._air.charge(usb_time_s(REQUESTS[kind]))
            self._air.stop(self._name)

    def _antenna(self, gain_db: float, offset_hz: float, start_s: float | None) -> Antenna:
        tuning = self._carrier_hz + offset_hz, self._sample_rate_hz
        return Antenna(self._name, *tuning, gain_db, start_s, self._antennas, self._loops)
