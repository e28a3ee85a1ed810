"""The simulated air: the sum of every radio's samples, each through its own faults and path."""

import threading
from dataclasses import dataclass

import numpy as np
from scipy import fft

from common.arrays import Samples
from common.randomness import generator
from common.settings.experiment import Air
from hardware.air.impairments import Impairments, draw_impairments, quantise
from hardware.air.port import Antenna

# Thermal noise with a 5 dB noise figure, where full scale at 0 dB of gain is +5 dBm.
NOISE_DBFS_PER_HZ = -174.0
_OVERSAMPLING = 8  # linear interpolation then errs by under -45 dB
_BURST_PADDING = 128


@dataclass
class _Playing:
    antenna: Antenna
    spectrum: Samples  # of one loop, or of a padded burst, after the transmitter and its path


class SimulatedAir:
    """Time passes with each capture, so that one seed gives one result on any machine."""

    def __init__(self, settings: Air, seed: int) -> None:
        """`settings` must have been through `with_air_defaults`."""
        self._settings, self._seed = settings, seed
        self._radios: dict[str, Impairments] = {}
        self._playing: dict[str, _Playing] = {}
        self._lock = threading.Lock()
        self.captures = 0

    def impairments(self, name: str) -> Impairments:
        """The truth about one radio. Only for scoring: no server or node may look."""
        if name not in self._radios:
            self._radios[name] = draw_impairments(self._settings, self._seed, name)
        return self._radios[name]

    def play(self, antenna: Antenna, samples: Samples) -> None:
        with self._lock:
            radio = self.impairments(antenna.name)
            sent = radio.transmitter.distort(quantise(samples, self._settings.converter_bits))
            if antenna.start_s is not None:
                sent = np.pad(sent, (0, fft.next_fast_len(len(sent) + _BURST_PADDING) - len(sent)))
            response = radio.response(len(sent)) * np.float32(10 ** (antenna.gain_db / 20))
            self._playing[antenna.name] = _Playing(antenna, fft.fft(sent) * response)

    def stop(self, name: str) -> None:
        with self._lock:
            self._playing.pop(name, None)

    def listen(self, antenna: Antenna, count: int) -> Samples:
        with self._lock:
            self.captures += 1
            rng = generator(self._seed, "air", self.captures)
            total = self._noise(rng, count, antenna.sample_rate_hz)
            for name in sorted(self._playing):
                self._add(total, self._playing[name], antenna)
            total *= np.float32(10 ** (antenna.gain_db / 20))
            received = self.impairments(antenna.name).receiver.distort(total)
            return quantise(received, self._settings.converter_bits)

    def _noise(self, rng: np.random.Generator, count: int, sample_rate_hz: float) -> Samples:
        def white() -> Samples:
            power = 10 ** (NOISE_DBFS_PER_HZ / 10) * sample_rate_hz
            parts = rng.standard_normal(2 * count, dtype=np.float32)
            return (parts * np.float32(np.sqrt(power / 2))).view(np.complex64)

        noise = white()
        if rng.random() < (self._settings.interferer_probability or 0):
            # Someone else's signal: 2 to 20% of the band, 20 to 40 dB above the noise.
            centre, width = rng.uniform(-0.35, 0.35), rng.uniform(0.02, 0.2)
            in_band = np.abs(fft.fftfreq(count) - centre) < width / 2
            noise += fft.ifft(fft.fft(white()) * in_band) * np.float32(10 ** rng.uniform(1, 2))
        return noise

    def _add(self, total: Samples, playing: _Playing, listener: Antenna) -> None:
        sender, length = playing.antenna, len(playing.spectrum)
        radio = self.impairments(sender.name)
        clock_ratio = radio.clock(self.captures) / self.impairments(listener.name).clock(
            self.captures
        )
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
        signal = _resample(playing.spectrum, int(first), step, len(total))
        if sender.start_s is not None:
            position = float(first) + step * np.arange(len(total))
            signal *= (position >= 0) & (position <= length - 1)
        total += signal * _carrier(rng.random(), cycles_per_sample, len(total))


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


def _carrier(start_cycles: float, cycles_per_sample: float, count: int) -> Samples:
    """A complex exponential, as an outer product: far quicker than `exp` on every sample."""
    fine = np.exp(2j * np.pi * (start_cycles + cycles_per_sample * np.arange(256)))
    coarse = np.exp(2j * np.pi * cycles_per_sample * np.arange(0, count, 256))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]
