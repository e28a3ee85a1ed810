"""A stand-in's device time. Every whole second of the host's clock is a PPS edge."""

import math
import time

_EPOCH_S = 1.7e9  # taken off the host's clock, so that a float resolves a fraction of a sample


def host_time_s() -> float:
    return time.time() - _EPOCH_S


def comes_within(host_s: float, timeout_s: float) -> bool:
    """Waits for that time, or for the timeout if that is sooner."""
    if (wait_s := host_s - host_time_s()) > 0:
        time.sleep(min(wait_s, timeout_s))
    return wait_s <= timeout_s


class DeviceClock:
    """Counts from its own start, until its time is set."""

    def __init__(self) -> None:
        self.has_pps = True
        self._zero_s = host_time_s()
        self._pending: tuple[int, float] | None = None  # an edge, and the time that it will latch

    def to_host_s(self, device_s: float) -> float:
        return self._zero_at(host_time_s()) + device_s

    def now_s(self) -> float:
        host_s = host_time_s()
        return host_s - self._zero_at(host_s)

    def last_pps_s(self) -> float:
        host_s = host_time_s()
        return math.floor(host_s) - self._zero_at(host_s) if self.has_pps else 0.0

    def set_at_next_pps(self, device_s: float) -> None:
        host_s = host_time_s()
        self._zero_s = self._zero_at(host_s)
        if self.has_pps:
            self._pending = math.floor(host_s) + 1, device_s

    def change_tick_rate(self, ratio: float) -> None:
        """The count of ticks stays, and so stands for another time."""
        self._zero_s, self._pending = host_time_s() - self.now_s() / ratio, None

    def _zero_at(self, host_s: float) -> float:
        if self._pending is not None and host_s >= self._pending[0]:
            return self._pending[0] - self._pending[1]
        return self._zero_s
