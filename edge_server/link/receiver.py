"""The server's radio: one capture at a time, with the faults that show in the samples alone."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from common.arrays import Samples
from common.errors import RadioError
from common.phy.tone_grid import ToneGrid
from edge_server.phy.detector import Spectrum, detect
from hardware.radio import Capture, RadioOpener

log = logging.getLogger("airmeans")

_CLIPPED_LEVEL = 0.998
_CLIPPED_SHARE = 5e-4
_REOPEN_EVERY_S = 1.0


@dataclass(frozen=True)
class Received:
    samples: Samples
    gain_db: float
    burst: bool
    fault: str | None  # "short" or "clipped"
    spectrum: Spectrum  # all zeros if the capture was short


class Receiver:
    def __init__(self, open_radio: RadioOpener, grid: ToneGrid, patience_s: float) -> None:
        self._open_radio, self._grid, self._patience_s = open_radio, grid, patience_s
        self.pause: Callable[[float], None] = lambda seconds: None
        self.captures = self.openings = 0
        self.airtime_s = 0.0
        self._open()
        self.gain_db = self.limit_gain(40.0)

    def _open(self) -> None:
        self.radio = self._open_radio()
        try:
            self.info = self.radio.tune(self._grid.carrier_hz, self._grid.radio.sample_rate_hz)
        except BaseException:
            self.close()
            raise
        self.openings += 1

    def limit_gain(self, gain_db: float) -> float:
        lowest, top = self.info.rx_gain_range_db
        return min(max(float(np.floor(gain_db)), lowest), top)

    def hear(self, start_s: float | None = None) -> Received:
        """Capture the burst that starts at `start_s`, or whatever loops now."""
        grid, burst = self._grid, start_s is not None
        count = grid.burst_samples if burst else grid.size * grid.radio.periods
        try:
            capture = self.radio.capture(count, self.gain_db, start_s)
        except RadioError as error:
            self._reopen(error)
            capture = Capture(np.zeros(0, np.complex64))
        self.captures += 1
        self.airtime_s += count / grid.radio.sample_rate_hz
        samples, fault = capture.samples, None
        if capture.faults or len(samples) != count:
            samples, fault = np.zeros(count, np.complex64), "short"
        elif np.mean(np.abs(samples.view(np.float32)) >= _CLIPPED_LEVEL) > _CLIPPED_SHARE:
            fault = "clipped"
        spectrum = detect(grid, samples, self.gain_db, burst=burst)
        return Received(capture.samples, self.gain_db, burst, fault, spectrum)

    def time_s(self) -> float:
        try:
            return self.radio.time_s()
        except RadioError as error:
            self._reopen(error)
            return self.radio.time_s()

    def _reopen(self, error: RadioError) -> None:
        log.warning("The server's radio failed: %s Trying to open it again.", error)
        self.close()
        for _ in range(max(round(self._patience_s / _REOPEN_EVERY_S), 1)):
            self.pause(_REOPEN_EVERY_S)
            with contextlib.suppress(RadioError):
                return self._open()
        raise error

    def close(self) -> None:
        with contextlib.suppress(RadioError):
            self.radio.close()
