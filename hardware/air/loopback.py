"""A radio that plays straight into the simulated air."""

from common.arrays import Samples
from hardware.air.port import AirPort, Antenna
from hardware.radio import Capture, Radio, RadioInfo, Receives, Timed, Transmits


class LoopbackRadio(Radio, Transmits, Receives, Timed):
    """Has a Pluto's gains, and starts on time. Its clock moves only with its captures."""

    _may_hold_interpreter = False

    def __init__(self, air: AirPort, name: str, antennas: int = 1) -> None:
        self._air, self._name, self._antennas = air, name, antennas
        self._carrier_hz = self._sample_rate_hz = self._time_s = 0.0
        self._playing = False

    def tune(self, carrier_hz: float, sample_rate_hz: float) -> RadioInfo:
        self._playing = True  # an earlier radio of this name may have died in mid-loop
        self.mute()
        self._carrier_hz, self._sample_rate_hz = carrier_hz, sample_rate_hz
        serial, bits = f"loopback-{self._name}", max(self._air.converter_bits() or 12, 4)
        gains_db = (-89.75, 0.0), (0.0, 71.0)
        return RadioInfo(serial, carrier_hz, sample_rate_hz, *gains_db, "shared", bits)

    def loop(self, samples: Samples, gain_db: float, offset_hz: float) -> None:
        self._playing = True
        self._air.play(self._antenna(gain_db, offset_hz, None), samples)

    def send_at(self, samples: Samples, gain_db: float, offset_hz: float, time_s: float) -> None:
        self._playing = True
        self._air.play(self._antenna(gain_db, offset_hz, time_s), samples)

    def mute(self) -> None:
        if self._playing:
            self._playing = False  # an air that is gone is not asked twice
            self._air.stop(self._name)

    def capture(self, count: int, gain_db: float, time_s: float | None = None) -> Capture:
        self._time_s = max(self._time_s, time_s or 0.0) + count / self._sample_rate_hz
        return Capture(self._air.listen(self._antenna(gain_db, 0.0, time_s), count))

    def time_s(self) -> float:
        return self._time_s

    def wait_for_pps(self) -> float:
        self._time_s = self._time_s // 1 + 1
        return self._time_s

    def set_time_at_next_pps(self, time_s: float) -> None:
        self._time_s = time_s - 1

    def _antenna(self, gain_db: float, offset_hz: float, start_s: float | None) -> Antenna:
        carrier_hz = self._carrier_hz + offset_hz
        return Antenna(
            self._name, carrier_hz, self._sample_rate_hz, gain_db, start_s, self._antennas
        )
