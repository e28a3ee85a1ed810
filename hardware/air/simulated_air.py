"""The simulated air: the sum of every radio's samples, each through its own faults and path."""

import functools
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

_SHORTEST_PAUSE_S = 2.0
_OVERSAMPLING = 8  # linear interpolation then errs by under -45 dB
_BURST_PADDING = 128
_LOOKS_PER_DOPPLER_CYCLE = 16
_LEAST_CHIRP_CYCLES = 0.05


@dataclass
class _Playing:
    antenna: Antenna
    samples: Samples  # one loop or burst, as it leaves the transmitter

    @functools.cached_property
    def spectrum(self) -> Samples:
        length = len(self.samples)
        padded = fft.next_fast_len(length + _BURST_PADDING)
        return np.asarray(fft.fft(self.samples, length if self.antenna.start_s is None else padded))


class SimulatedAir:
    """Time passes with what the radios are charged, with each capture, and with each real pause.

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
        self.converter_bits = settings.converter_bits or 0
        self._sources = sources_of(self._settings, seed, ToneGrid(radio or RadioSettings()))
        self._radios: dict[str, Impairments] = {}
        self._paths: dict[tuple[str, int], RadioPath] = {}
        self._playing: dict[str, _Playing] = {}
        self._loop_starts: dict[str, tuple[int, float]] = {}  # its number, and its own time
        self._lock = threading.Lock()
        self._used_at_s, self._capture_s = math.inf, 0.0
        self._clock_ns = 0  # whole numbers add up alike in any order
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

    def charge(self, seconds: float) -> None:
        with self._lock:
            self._advance(seconds)

    def clock_s(self) -> float:
        with self._lock:
            return self._advance(0)

    def play(self, antenna: Antenna, samples: Samples) -> None:
        with self._lock:
            sent = self.impairments(antenna.name).transmit(samples, antenna.gain_db)
            self._playing[antenna.name] = _Playing(antenna, sent)

    def stop(self, name: str) -> None:
        with self._lock:
            last, gain_db = self._playing.pop(name, None), self.impairments(name).muted_gain_db
            if last and gain_db is not None:  # its converter replays, and its attenuator leaks
                leak = last.samples * np.float32(10 ** ((gain_db - last.antenna.gain_db) / 20))
                self._playing[name] = _Playing(replace(last.antenna, gain_db=gain_db), leak)

    def listen(self, antenna: Antenna, count: int) -> Samples:
        with self._lock:
            self.time_s, self._capture_s = self._advance(0), count / antenna.sample_rate_hz
            self.captures += 1
            rng, radio = generator(self._seed, "air", self.captures), self.impairments(antenna.name)
            total = noise(rng, (antenna.antennas, count), antenna.sample_rate_hz, self._settings)
            crystal = self._crystal(antenna.name)
            for name in sorted(self._playing):
                self._add(total, self._playing[name], antenna, crystal)
            if self._sources:
                tuned = replace(antenna, carrier_hz=antenna.carrier_hz * crystal[1])
                neighbours = np.zeros(count, np.complex64)
                for source in self._sources:
                    source(neighbours, tuned, self.time_s)
                total += neighbours
            radio.add_phase_noise(total, rng)
            self._used_at_s = math.inf  # working a capture out is no pause
            self._advance(self._capture_s)
            return radio.receive(total if antenna.antennas > 1 else total[0], antenna.gain_db)

    def _advance(self, seconds: float) -> float:
        if (pause_s := (now_s := self._now_s()) - self._used_at_s) >= _SHORTEST_PAUSE_S:
            seconds += math.floor(pause_s)
        self._used_at_s = now_s if self.captures else math.inf  # waiting for nodes is no pause
        self._clock_ns += round(1e9 * seconds)
        return self._clock_ns / 1e9

    def _crystal(self, name: str) -> tuple[float, float, float]:
        """Its own time and its rate as this capture begins, and its rate as that ends."""
        radio, end_s = self.impairments(name), self.time_s + self._capture_s
        own_s = radio.own_time_s(self.captures, self.time_s)
        return own_s, self.clock(name), radio.clock(self.captures, end_s)

    def _loop_start_s(self, sender: Antenna, own_s: float) -> float:
        """Drawn when a loop is first heard, so that earlier pauses do not change a still air."""
        if self._loop_starts.get(sender.name, (None,))[0] != sender.loop:
            ago_s = generator(self._seed, f"loop of {sender.name}", self.captures).random()
            self._loop_starts[sender.name] = sender.loop, own_s - ago_s
        return self._loop_starts[sender.name][1]

    def _add(
        self, total: Samples, playing: _Playing, listener: Antenna, crystal: tuple[float, ...]
    ) -> None:
        sender, length, (antennas, count) = playing.antenna, len(playing.spectrum), total.shape
        radio, (own_s, *rates) = self.impairments(sender.name), self._crystal(sender.name)
        ratios = np.divide(rates, crystal[1:])
        early, late = (sender.carrier_hz * ratios - listener.carrier_hz) / listener.sample_rate_hz
        if abs(early) > 0.5 or (sender.start_s is not None and listener.start_s is None):
            return
        step = sender.sample_rate_hz * float(ratios.mean()) / listener.sample_rate_hz
        if sender.start_s is not None and listener.start_s is not None:
            ahead_s = listener.start_s - sender.start_s
        elif self._settings.random_start:
            ahead_s = own_s - self._loop_start_s(sender, own_s)
        else:
            ahead_s = own_s - crystal[0]
        first = round(ahead_s * sender.sample_rate_hz) - radio.delay_samples
        signal = np.array([self._faded(playing, n, first, step, count) for n in range(antennas)])
        if sender.start_s is not None:
            position = float(first) + step * np.arange(count)
            signal *= (position >= 0) & (position <= length - 1)
        rng = generator(self._seed, f"start of {sender.name}", self.captures)
        signal *= phasor(rng.random(), (early + late) / 2, count)
        if abs(late - early) * count > _LEAST_CHIRP_CYCLES:
            share = np.linspace(-0.5, 0.5, count, dtype=np.float32)
            signal *= np.exp(1j * np.float32(np.pi * (late - early) * count) * share**2)
        radio.add_phase_noise(signal, rng)
        radio.add_sidebands(signal, listener.sample_rate_hz, rng)
        total += signal

    def _faded(
        self, playing: _Playing, antenna: int, first: int, step: float, count: int
    ) -> Samples:
        """Through the path. One that changes within the capture is blended from several looks."""
        spectrum, path = playing.spectrum, self.path(playing.antenna.name, antenna)

        def at(share: float, spectrum: Samples) -> Samples:
            time_s = self.time_s + share * self._capture_s
            return spectrum * path.response(len(spectrum), playing.antenna.sample_rate_hz, time_s)

        cycles = (self._settings.doppler_hz or 0) * self._capture_s
        if not (steps := int(_LOOKS_PER_DOPPLER_CYCLE * cycles)):
            return _resample(at(0, spectrum), first, step, count)
        padded = fft.next_fast_len(count + _BURST_PADDING)
        unfaded = fft.fft(_resample(spectrum, first, step, count), padded)
        place = np.linspace(0, steps, count, dtype=np.float32)
        return sum(  # type: ignore[return-value]
            fft.ifft(at(look / steps, unfaded))[:count] * np.maximum(1 - np.abs(place - look), 0)
            for look in range(steps + 1)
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
