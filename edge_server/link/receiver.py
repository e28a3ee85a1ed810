"""The server's radio: one capture at a time, and a new connection after a failure."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from common.arrays import Floats, Samples
from common.errors import RadioError, events
from common.phy.tone_grid import ToneGrid
from edge_server.phy.antennas import Antennas
from edge_server.phy.detector import Spectrum, periods_of, spectra
from edge_server.phy.interference import View
from hardware.guard import RadioOpener
from hardware.radio import Capture

_REOPEN_EVERY_S = 1.0


@dataclass(frozen=True)
class Received:
    grid: ToneGrid
    samples: Samples
    gain_db: float
    antenna_noise: Floats  # see `Antennas.noise`
    is_burst: bool
    is_whole: bool = True
    ended_s: float = field(default_factory=time.time)  # by the PC's calendar

    @functools.cached_property
    def periods(self) -> Samples:
        """Of a whole page."""
        return periods_of(self.grid, self.live, burst=self.is_burst)

    @property
    def live(self) -> Samples:
        """A row for each antenna in use."""
        return np.asarray(np.atleast_2d(self.samples)[self.antenna_noise > 0])

    @property
    def gains(self) -> Floats:
        return np.asarray(self.antenna_noise[self.antenna_noise > 0] * 10 ** (self.gain_db / 10))

    def spectra(self) -> Iterator[Spectrum]:
        return spectra(self.periods, self.gains) if self.is_whole else iter(())

    @property
    def fault(self) -> str:
        """Why it gives no spectrum."""
        return "clipped" if self.is_whole else "short"


class Receiver:
    def __init__(
        self, open_radio: RadioOpener, grid: ToneGrid, antennas: int, patience_s: float
    ) -> None:
        self._open_radio, self.grid, self._patience_s = open_radio, grid, patience_s
        self.pause: Callable[[float], None] = lambda seconds: None
        self.show: Callable[[list[View]], None] = lambda views: None
        self.captures = self.openings = 0
        self.trouble = ""  # while its radio is down
        self.resources = 0  # tones that nodes were told to use; whoever tells them adds to it
        self.airtime_s, self.antennas = 0.0, Antennas(antennas)
        self._open()
        self.gain_db = self.limit_gain(40.0)

    def _open(self) -> None:
        self.radio = self._open_radio()
        try:
            self.info = self.radio.tune(self.grid.carrier_hz, self.grid.radio.sample_rate_hz)
        except BaseException:
            self.close()
            raise
        self.openings, self.trouble = self.openings + 1, ""

    def limit_gain(self, gain_db: float) -> float:
        lowest, top = self.info.rx_gains_db
        return min(max(float(np.floor(gain_db)), lowest), top)

    def hear(self, start_s: float | None = None, count: int | None = None) -> Received:
        """Capture the burst that starts at `start_s`, or whatever loops now: a page, by default."""
        grid, burst = self.grid, start_s is not None
        count = count or (grid.burst_samples if burst else grid.size * grid.radio.periods)
        try:
            capture = self.radio.capture(count, self.gain_db, start_s)
        except RadioError as error:
            self._reopen(error)
            capture = Capture(np.zeros(0, np.complex64))
        self.captures += 1
        self.airtime_s += count / grid.radio.sample_rate_hz
        samples = np.asarray(capture.samples, np.complex64)
        whole = not capture.faults and samples.shape[-1] == count
        return Received(grid, samples, self.gain_db, self.antennas.noise.copy(), burst, whole)

    def next_start_s(self, load_s: float = 0) -> float | None:
        """When the next burst can start, in whole samples. None in the cyclic framing."""
        radio = self.grid.radio
        if radio.framing == "cyclic":
            return None
        start_s = self.time_s() + radio.lead_s + load_s
        return round(start_s * radio.sample_rate_hz) / radio.sample_rate_hz

    @property
    def converter_noise(self) -> float:
        """What rounding adds to a tone, at the antenna."""
        step = 2.0 ** (1 - self.info.converter_bits)
        return float(step**2 / 6 / self.grid.size / 10 ** (self.gain_db / 10))

    @contextlib.contextmanager
    def retuned(self, by_hz: float) -> Iterator[None]:
        """Raises `RadioError` if that is out of the radio's range."""
        carrier_hz, rate_hz = self.grid.carrier_hz, self.grid.radio.sample_rate_hz
        try:
            self.radio.tune(carrier_hz + by_hz, rate_hz)
            yield
        finally:
            self.radio.tune(carrier_hz, rate_hz)

    def time_s(self) -> float:
        return self._read(lambda: self.radio.time_s())

    def bench_clock_s(self) -> float:
        """The PC's, or the simulated air's."""
        return self._read(lambda: self.radio.bench_clock_s())

    def _read(self, clock: Callable[[], float]) -> float:
        try:
            return clock()
        except RadioError as error:
            self._reopen(error)
            return clock()

    def _reopen(self, error: RadioError) -> None:
        self.trouble = f"The server's radio failed: {error} Trying to open it again."
        events.warning("%s", self.trouble)
        self.close()
        for _ in range(max(round(self._patience_s / _REOPEN_EVERY_S), 1)):
            self.pause(_REOPEN_EVERY_S)
            with contextlib.suppress(RadioError):
                return self._open()
        raise error

    def close(self) -> None:
        self.radio.close()
