"""Samples to and from a SoapySDR device. Its streams return their errors, and raise none."""

from typing import Any

import numpy as np

from common.arrays import Samples
from hardware.feeder import Feeder
from hardware.radio import Capture

TX, RX = 0, 1
_TIMEOUT, _OVERFLOW, _UNDERFLOW = -1, -4, -7
_WRITE_US, _READ_US = 100_000, 1_000_000
# A HackRF's module queues so many buffers. libhackrf holds four more, and one is going out.
_HACKRF_BUFFERS, _BUFFERS_BEYOND = 3, 5
_LEAST_QUEUED_SAMPLES = 2**19  # no module tells how much it holds


class SoapyFeeder(Feeder):
    """Each loop has a stream of its own: a HackRF would replay what the last one left queued."""

    def __init__(self, device: Any, deadline_s: float) -> None:
        super().__init__(deadline_s)
        self.device, self._is_hackrf = device, device.getDriverKey() == "HackRF"

    def loop(self, samples: Samples) -> None:
        options = {"buffers": str(_HACKRF_BUFFERS)} if self._is_hackrf else {}
        self._stream = _active_stream(self.device, TX, 1, options)
        self._chunk_samples, self._is_on_air = self.device.getStreamMTU(self._stream), False
        queued = (_HACKRF_BUFFERS + _BUFFERS_BEYOND) * self._chunk_samples
        self._queued_samples = max(queued, _LEAST_QUEUED_SAMPLES)
        super().loop(samples)
        self._is_on_air = True

    def _ring_of(self, samples: Samples) -> Samples:
        if self._is_hackrf:  # its module would cut each sample towards zero
            steps = np.rint(samples.view(np.float32) * 127)
            samples = ((steps + np.sign(steps) / 4) / 127).view(np.complex64)
        return super()._ring_of(samples)

    def _send(self, ring: Samples, place: int) -> int:
        # Whole buffers: after a part of one, a HackRF's timeout would hide what it took.
        chunk = ring[place : place + self._chunk_samples]
        chunk = np.concatenate((chunk, ring[: self._chunk_samples - len(chunk)]))
        taken = self.device.writeStream(self._stream, [chunk], len(chunk), 0, 0, _WRITE_US).ret
        if taken < 0 and taken not in (_TIMEOUT, _UNDERFLOW):
            raise RuntimeError(f"SoapySDR's error {taken}")
        starved = _UNDERFLOW in (taken, self.device.readStreamStatus(self._stream, 0).ret)
        if starved and self._is_on_air:  # every stream starts starved
            self._faults.append("underflow")
        return int(max(taken, 0))

    def _end_stream(self) -> None:
        """Only in the feeder's own thread: a write after this would switch a HackRF on again."""
        _close(self.device, self._stream)


def receive(device: Any, antennas: int, count: int, junk: int) -> Capture:
    """(antennas, count), after `junk` samples. A stream that was kept would hold old ones."""
    stream = _active_stream(device, RX, antennas, {})
    try:
        most, received, fault = device.getStreamMTU(stream), 0, ""
        samples = np.zeros((antennas, junk + count + most), np.complex64)
        while received < junk + count and not fault:
            taken = device.readStream(stream, list(samples[:, received:]), most, 0, _READ_US).ret
            if taken <= 0:  # what follows a gap must not be joined on
                fault = {_TIMEOUT: "timeout", _OVERFLOW: "overflow"}.get(taken, "stream error")
            received += max(taken, 0)
    finally:
        _close(device, stream)
    return Capture(samples[:, junk : min(received, junk + count)], (fault,) if fault else ())


def _active_stream(device: Any, direction: int, channels: int, options: dict[str, str]) -> Any:
    stream = device.setupStream(direction, "CF32", list(range(channels)), options)
    if code := device.activateStream(stream):
        device.closeStream(stream)
        raise RuntimeError(f"its stream did not start, with SoapySDR's error {code}")
    return stream


def _close(device: Any, stream: Any) -> None:
    device.deactivateStream(stream)
    device.closeStream(stream)
