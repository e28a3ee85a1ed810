"""All that a listener hears apart from the testbed's own radios.

Each source adds its samples to a capture that begins at `time_s`. Levels are over the thermal
noise: in one tone for what is narrow, and in the experiment's band for what is wide.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np
from scipy import fft

from common.arrays import Samples
from common.errors import InputError, plain
from common.phy.tone_grid import BAND_EDGE, ToneGrid
from common.randomness import generator
from common.settings.experiment import Air
from hardware.air.port import Antenna
from hardware.air.processes import RicianFading, phasor, white_noise
from hardware.air.recording_file import read_recording

# Thermal noise with a 5 dB noise figure, where full scale at 0 dB of gain is +5 dBm.
NOISE_DBFS_PER_HZ = -174.0
WIFI_PACKET_S, WIFI_WIDTH_HZ = (0.1e-3, 3e-3), 20e6
LORA_PACKET_S, LORA_WIDTH_HZ = (0.05, 0.4), 125e3
_LORA_CHANNELS, _LORA_PREAMBLE = 8, 8
_SPUR_SPREAD_DB = 15.0
_FORGOTTEN_S = 60.0
_FILTER_TAPS = 400  # at the band's rate. Its edge is then about 1% of the band wide

Source = Callable[[Samples, Antenna, float], None]


def noise_power(bandwidth_hz: float, over_db: float = 0.0) -> float:
    return math.pow(10, (NOISE_DBFS_PER_HZ + over_db) / 10) * bandwidth_hz


def noise(
    rng: np.random.Generator, shape: tuple[int, int], sample_rate_hz: float, air: Air
) -> Samples:
    """Thermal noise, and now and then a stranger's: 20 to 40 dB up, on 2 to 20% of the band."""
    antennas, count = shape
    samples = white_noise(rng, antennas * count, noise_power(sample_rate_hz)).reshape(shape)
    if rng.random() < (air.interferer_probability or 0):
        centre, width = rng.uniform(-0.35, 0.35), rng.uniform(0.02, 0.2)
        in_band = np.abs(fft.fftfreq(count) - centre) < width / 2
        stranger = fft.ifft(fft.fft(white_noise(rng, count, noise_power(sample_rate_hz))) * in_band)
        samples += stranger * np.float32(10 ** rng.uniform(1, 2))
    return samples


def sources_of(air: Air, seed: int, grid: ToneGrid) -> list[Source]:
    """Neighbours live round the experiment's carrier, so a receiver can tune away from them."""
    sources: list[Source] = []
    if air.spurs:
        sources.append(_spurs(air.spurs, air.spur_db or 0, seed, grid))
    if air.stray_carrier_db is not None:
        sources.append(_stray_carrier(air, seed, grid))
    if air.wifi_duty:
        sources.append(_wifi(air.wifi_duty, air.wifi_db or 0, seed, grid))
    if air.lora_duty:
        sources.append(_lora(air.lora_duty, air.lora_db or 0, seed, grid))
    if air.interference:
        sources.append(_recorded(air.interference, air.interference_db or 0, grid))
    return sources


def _spurs(count: int, loudest_db: float, seed: int, grid: ToneGrid) -> Source:
    """The receiver's own: they never change, and follow it when it retunes."""
    rng = generator(seed, "spurs")
    cycles = rng.uniform(-BAND_EDGE, BAND_EDGE, count)
    levels_db = loudest_db - np.r_[0, rng.uniform(0, _SPUR_SPREAD_DB, count - 1)]

    def add(total: Samples, listener: Antenna, time_s: float) -> None:
        for per_sample, level_db in zip(cycles, levels_db, strict=True):
            amplitude = math.sqrt(noise_power(grid.spacing_hz, level_db))
            total += amplitude * phasor(rng.random(), per_sample, len(total))

    return add


def _stray_carrier(air: Air, seed: int, grid: ToneGrid) -> Source:
    rng = generator(seed, "stray carrier")
    at_hz = grid.carrier_hz + rng.uniform(-BAND_EDGE, BAND_EDGE) * grid.radio.sample_rate_hz
    amplitude = math.sqrt(noise_power(grid.spacing_hz, air.stray_carrier_db or 0))
    fading = RicianFading(rng, air.rician_k_db or 0, air.doppler_hz or 0)

    def add(total: Samples, listener: Antenna, time_s: float) -> None:
        if abs(per_sample := (at_hz - listener.carrier_hz) / listener.sample_rate_hz) < 0.5:
            gain = complex(fading.rays(time_s).sum()) if air.doppler_hz else 1
            total += amplitude * gain * phasor(rng.random(), per_sample, len(total))

    return add


class Packets:
    """When one neighbour is on the air: packets of uniform length, with exponential gaps."""

    def __init__(
        self, rng: np.random.Generator, duty: float, lengths_s: tuple[float, float]
    ) -> None:
        self._rng, self._lengths_s = rng, lengths_s
        self._gap_s = sum(lengths_s) / 2 * (1 - duty) / duty
        self._start_s = self._end_s = -math.inf
        self._key = 0

    def within(
        self, time_s: float, count: int, rate_hz: float
    ) -> Iterator[tuple[slice, float, int]]:
        """Each packet's samples in this capture, its age at the first of them, and its own key."""
        memory_s = min(100 * (self._gap_s + self._lengths_s[1]), _FORGOTTEN_S)
        self._end_s = max(self._end_s, time_s - memory_s)
        while self._start_s < time_s + count / rate_hz:
            if self._end_s > time_s:
                first = max(math.ceil((self._start_s - time_s) * rate_hz), 0)
                last = min(math.ceil((self._end_s - time_s) * rate_hz), count)
                if last > first:
                    yield slice(first, last), max(time_s - self._start_s, 0), self._key
                if last == count:
                    return
            self._start_s = self._end_s + self._gap_s * self._rng.standard_exponential()
            self._end_s = self._start_s + self._rng.uniform(*self._lengths_s)
            self._key += 1


def _wifi(duty: float, level_db: float, seed: int, grid: ToneGrid) -> Source:
    packets = Packets(generator(seed, "wifi times"), duty, WIFI_PACKET_S)
    rng = generator(seed, "wifi")

    def add(total: Samples, listener: Antenna, time_s: float) -> None:
        if abs(listener.carrier_hz - grid.carrier_hz) < WIFI_WIDTH_HZ / 2:
            power = noise_power(listener.sample_rate_hz, level_db)
            for part, _, _ in packets.within(time_s, len(total), listener.sample_rate_hz):
                total[part] += white_noise(rng, part.stop - part.start, power)

    return add


def _lora(duty: float, level_db: float, seed: int, grid: ToneGrid) -> Source:
    packets = Packets(generator(seed, "lora times"), duty, LORA_PACKET_S)
    amplitude = math.sqrt(noise_power(grid.radio.sample_rate_hz, level_db))
    reach_hz = max(BAND_EDGE * grid.radio.sample_rate_hz - LORA_WIDTH_HZ / 2, 0)
    channels_hz = grid.carrier_hz + np.linspace(-reach_hz, reach_hz, _LORA_CHANNELS)

    def add(total: Samples, listener: Antenna, time_s: float) -> None:
        rate_hz = listener.sample_rate_hz
        for part, age_s, key in packets.within(time_s, len(total), rate_hz):
            rng = generator(seed, "lora", key)
            offset_hz = rng.choice(channels_hz) - listener.carrier_hz
            chips = 2 ** rng.integers(7, 13)
            if abs(offset_hz) < rate_hz / 2:
                times_s = age_s + np.arange(part.stop - part.start) / rate_hz
                sweeps = times_s * LORA_WIDTH_HZ / chips
                shifts = np.r_[np.zeros(_LORA_PREAMBLE), rng.integers(chips, size=512) / chips]
                sweep_hz = ((sweeps + shifts[sweeps.astype(int)]) % 1 - 0.5) * LORA_WIDTH_HZ
                phase = 2 * np.pi * (np.cumsum(offset_hz + sweep_hz) / rate_hz + rng.random())
                total[part] += amplitude * np.exp(1j * phase).astype(np.complex64)

    return add


def _recorded(path: str, level_db: float, grid: ToneGrid) -> Source:
    """A user's recording, looped. The level is that of its loudest millisecond in the band."""
    from scipy import ndimage

    band_hz = grid.radio.sample_rate_hz
    rate_hz, stretches = read_recording(path, band_hz)
    # A recording that covers the carrier stays where it was; any other is centred on it.
    centres_hz = [hz for hz, _ in stretches if hz is not None]
    stays = any(abs(hz - grid.carrier_hz) < rate_hz / 2 for hz in centres_hz)
    origin_hz, parts = grid.carrier_hz if stays or not centres_hz else centres_hz[0], []
    for centre_hz, own in stretches:
        own -= own.mean()  # the recorder's own DC offset was never on the air
        offset_hz = 0 if centre_hz is None else centre_hz - origin_hz
        parts.append(_in_band(own, rate_hz, offset_hz, band_hz))
    samples = np.concatenate(parts)
    millisecond = min(round(1e-3 * band_hz), len(samples))
    loudest = ndimage.uniform_filter1d(np.abs(samples) ** 2, millisecond, mode="wrap").max()
    if not loudest > 0:
        raise InputError(f"air.interference: {plain(path)} is silent.", "Name another.")
    samples = (samples * math.sqrt(noise_power(band_hz, level_db) / loudest)).astype(np.complex64)

    def add(total: Samples, listener: Antenna, time_s: float) -> None:
        first = round(time_s * band_hz) % len(samples)
        looped = samples.take(np.arange(first, first + len(total)), mode="wrap")
        total += _in_band(looped, band_hz, grid.carrier_hz - listener.carrier_hz, band_hz)

    return add


def _in_band(samples: Samples, rate_hz: float, offset_hz: float, band_hz: float) -> Samples:
    """Samples centred `offset_hz` above a band, as a receiver of that band and rate hears them."""
    from scipy import signal

    low_hz = max(offset_hz - rate_hz / 2, -band_hz / 2)
    high_hz = min(offset_hz + rate_hz / 2, band_hz / 2)
    if high_hz <= low_hz:
        return np.zeros(math.ceil(len(samples) * band_hz / rate_hz), np.complex64)
    middle_hz = (low_hz + high_hz) / 2
    samples = samples * phasor(0, (offset_hz - middle_hz) / rate_hz, len(samples))
    if high_hz - low_hz < 0.999 * rate_hz:  # or what lies outside would wrap round into the band
        count = round(_FILTER_TAPS * min(max(rate_hz / band_hz, 1), 1000)) | 1
        taps = signal.firwin(count, (high_hz - low_hz) / 2, window=("kaiser", 8), fs=rate_hz)
        samples = signal.oaconvolve(samples, taps.astype(np.float32), "same")
    ratio = Fraction(band_hz / rate_hz).limit_denominator(1000) or Fraction(1, 1000)
    samples = signal.resample_poly(samples, ratio.numerator, ratio.denominator)
    return np.asarray(samples * phasor(0, middle_hz / band_hz, len(samples)), np.complex64)
