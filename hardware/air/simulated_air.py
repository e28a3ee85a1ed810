"""The simulated air: the sum of every radio's samples, each through its own faults and path."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from scipy import fft

from common.arrays import Samples
from common.phy.tone_grid import ToneGrid
from common.randomness import generator
from common.settings.experiment import Air, RadioSettings
from hardware.air.impairments import Impairments
from hardware.air.neighbours import noise, sources_of
from hardware.air.path import RadioPath
from hardware.air.port import Antenna
from hardware.air.presets import with_whole_effects
from hardware.air.processes import phasor

CAPTURE_INTERVAL_S = 0.1  # on average; about what reloading Plutos takes
_SHORTEST_PAUSE_S = 2.0
_OVERSAMPLING = 8  # linear interpolation then errs by under -45 dB
_BURST_PADDING = 128
_LOOKS_PER_DOPPLER_CYCLE = 16


@dataclass
class _Playing:
    antenna: Antenna
    spectrum: Samples  # of one loop, or of a padded burst, as it leaves the transmitter


class SimulatedAir:
    """Time passes with each capture, and with each real pause between two.

    So a run without pauses gives one result for one seed, on any machine.
    """

    def __init__(
        self,
        settings: Air,
        seed: int,
        radio: RadioSettings | None = None,
        now_s: Callable[[], float] = time.monotonic,
    ) -> None:
        """`settings` must have been through `with_air_defaults`. `radio` says where the band is."""
        self._settings, self._seed, self._now_s = with_whole_effects(settings), seed, now_s
        self._sources = sources_of(self._settings, seed, ToneGrid(radio or RadioSettings()))
        self._radios: dict[str, Impairments] = {}
        self._paths: dict[tuple[str, int], RadioPath] = {}
        self._playing: dict[str, _Playing] = {}
        self._lock = threading.Lock()
        self._heard_at_s, self._capture_s = math.inf, 0.0
        self.captures, self.time_s = 0, 0.0  # of the latest capture

    def impairments(self, name: str) -> Impairments:
        """The truth about one radio. Only for scoring: no server or node may look."""
        if name not in self._radios:
            self._radios[name] = Impairments(self._settings, self._seed, name)
        return self._radios[name]

    def path(self, name: str, antenna: int = 0) -> RadioPath:
        """The truth about its path, likewise."""
        if (name, antenna) not in self._paths:
            self._paths[name, antenna] = RadioPath(self._settings, self._seed, name, antenna)
        return self._paths[name, antenna]

    def clock(self, name: str) -> float:
        return self.impairments(name).clock(self.captures, self.time_s)

    def converter_bits(self) -> int:
        return self._settings.converter_bits or 0

    def play(self, antenna: Antenna, samples: Samples) -> None:
        with self._lock:
            sent = self.impairments(antenna.name).transmit(samples, antenna.gain_db)
            if antenna.start_s is not None:
                sent = np.pad(sent, (0, fft.next_fast_len(len(sent) + _BURST_PADDING) - len(sent)))
            self._playing[antenna.name] = _Playing(antenna, fft.fft(sent))

    def stop(self, name: str) -> None:
        with self._lock:
            self._playing.pop(name, None)

    def listen(self, antenna: Antenna, count: int) -> Samples:
        with self._lock:
            self._advance(count / antenna.sample_rate_hz)
            rng, radio = generator(self._seed, "air", self.captures), self.impairments(antenna.name)
            total = noise(rng, (antenna.antennas, count), antenna.sample_rate_hz, self._settings)
            for name in sorted(self._playing):
                self._add(total, self._playing[name], antenna)
            if self._sources:
                tuned = replace(antenna, carrier_hz=antenna.carrier_hz * self.clock(antenna.name))
                neighbours = np.zeros(count, np.complex64)
                for source in self._sources:
                    source(neighbours, tuned, self.time_s)
                total += neighbours
            radio.add_phase_noise(total, rng)
            self._heard_at_s = self._now_s()
            return radio.receive(total if antenna.antennas > 1 else total[0], antenna.gain_db)

    def _advance(self, capture_s: float) -> None:
        self.captures += 1
        jitter = generator(self._seed, "interval", self.captures).uniform(0.8, 1.2)
        self.time_s += max(jitter * CAPTURE_INTERVAL_S, self._capture_s)
        if (pause_s := self._now_s() - self._heard_at_s) >= _SHORTEST_PAUSE_S:
            self.time_s += math.floor(pause_s)
        self._capture_s = capture_s

    def _add(self, total: Samples, playing: _Playing, listener: Antenna) -> None:
        sender, length = playing.antenna, len(playing.spectrum)
        radio = self.impairments(sender.name)
        clock_ratio = self.clock(sender.name) / self.clock(listener.name)
        cycles_per_sample = (
            sender.carrier_hz * clock_ratio - listener.carrier_hz
        ) / listener.sample_rate_hz
        if abs(cycles_per_sample) > 0.5:
            return
        step = sender.sample_rate_hz * clock_ratio / listener.sample_rate_hz
        rng = generator(self._seed, f"start of {sender.name}", self.captures)
        if sender.start_s is None:
            first = rng.integers(length) if self._settings.random_start else -radio.delay_samples
        elif listener.start_s is None:
            return
        else:
            first = round((listener.start_s - sender.start_s) * sender.sample_rate_hz)
            first -= radio.delay_samples
        antennas, count = total.shape
        signal = np.array(
            [self._faded(playing, n, int(first), step, count) for n in range(antennas)]
        )
        if sender.start_s is not None:
            position = float(first) + step * np.arange(count)
            signal *= (position >= 0) & (position <= length - 1)
        signal *= phasor(rng.random(), cycles_per_sample, count)
        radio.add_phase_noise(signal, rng)
        total += signal

    def _faded(
        self, playing: _Playing, antenna: int, first: int, step: float, count: int
    ) -> Samples:
        """Through the path. One that changes within the capture is blended from several looks."""
        sender, spectrum = playing.antenna, playing.spectrum
        path = self.path(sender.name, antenna)

        def at(share: float) -> Samples:
            time_s = self.time_s + share * self._capture_s
            response = path.response(len(spectrum), sender.sample_rate_hz, time_s)
            return _resample(spectrum * response, first, step, count)

        cycles = (self._settings.doppler_hz or 0) * self._capture_s
        if not (steps := int(_LOOKS_PER_DOPPLER_CYCLE * cycles)):
            return at(0)
        place = np.linspace(0, steps, count, dtype=np.float32)
        return sum(  # type: ignore[return-value]
            at(look / steps) * np.maximum(1 - np.abs(place - look), 0) for look in range(steps + 1)
        )


def _resample(spectrum: Samples, first: int, step: float, count: int) -> Samples:
    """A periodic signal at the sample positions first, first + step, ..."""
    length = len(spectrum)
    if step == 1:
        return np.resize(np.roll(fft.ifft(spectrum), -first), count)
    half, fine_length = (length + 1) // 2, length * _OVERSAMPLING
    padded = np.zeros(fine_length, np.complex64)
    padded[:half], padded[fine_length - (length - half) :] = spectrum[:half], spectrum[half:]
    fine = fft.ifft(padded * np.float32(_OVERSAMPLING))
    slope = np.roll(fine, -1) - fine
    position = (first % length + step * np.arange(count)) * _OVERSAMPLING
    below = position.astype(np.int64)
    fraction = (position - below).astype(np.float32)
    below -= below // fine_length * fine_length
    signal: Samples = fine.take(below) + slope.take(below) * fraction
    return signal
