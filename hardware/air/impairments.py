"""What is wrong with each simulated radio."""

import functools
import math
from collections.abc import Callable

import numpy as np

from common.arrays import Samples
from common.randomness import generator
from common.settings.experiment import Air
from hardware.air.processes import GaussMarkov, phasor

WARM_UP_S = 30.0  # the time constant
_GAIN_STEP_DB = 0.25
_SIDEBAND_HZ = (2e3, 10e3)  # from each tone, as when a second oscillator nearby pulls the first
_PHASE_NOISE_SAMPLES, _PHASE_NOISE_CORNER = 2**17, 0.025  # of the sample rate


class Impairments:
    def __init__(self, air: Air, seed: int, name: str) -> None:
        self._air, self._seed, self._name = air, seed, name
        crystal = self._draw("crystal")
        self._radians_per_capture = 2 * np.pi / crystal.uniform(1000, 3000)
        self._swing_ppm = (air.drift_ppm_per_capture or 0) / self._radians_per_capture
        self._mean_ppm = max((air.crystal_ppm or 0) - self._swing_ppm, 0) * crystal.uniform(-1, 1)
        self._swing_phase = crystal.uniform(0, 2 * np.pi)
        self._warm_up_ppm = (
            (air.warm_up_ppm or 0) * crystal.uniform(0.5, 1) * crystal.choice([-1, 1])
        )
        self._walk_ppm = GaussMarkov(self._draw("walk"), air.random_walk_ppm or 0, math.inf)
        self._counted: tuple[float, float, float] | None = None
        self.delay_samples = int(self._draw("delay").integers((air.timing_error_samples or 0) + 1))
        self.muted_gain_db = air.muted_gain_db
        leak = air.dc_offset if air.lo_leak is None else air.lo_leak
        self._tx_mixer = self._mixer("transmitter", leak or 0)
        self._rx_mixer = self._mixer("receiver", air.dc_offset or 0)

    def clock(self, capture: int, time_s: float = 0.0) -> float:
        """The crystal's rate over its nominal rate. It drives the carrier and the sample clock."""
        swing = math.sin(self._swing_phase + self._radians_per_capture * capture)
        ppm = self._mean_ppm + self._swing_ppm * swing + self._walk_ppm.at(time_s)
        return float(1 + 1e-6 * (ppm + self._warm_up_ppm * math.exp(-time_s / WARM_UP_S)))

    def own_time_s(self, capture: int, time_s: float) -> float:
        """What its crystal has counted by then. Time may only advance."""
        error = self.clock(capture, time_s) - 1
        then_s, lead_s, earlier = self._counted or (0.0, 0.0, error)
        lead_s += (time_s - then_s) * (earlier + error) / 2
        self._counted = time_s, lead_s, error
        return time_s + lead_s

    def true_gain_db(self, gain_db: float) -> float:
        """Each setting has an error of its own, which never changes."""
        if not self._air.gain_error_db:
            return gain_db
        error = self._draw(f"gain step {round(gain_db / _GAIN_STEP_DB)}").standard_normal()
        return gain_db + self._air.gain_error_db * error

    def transmit(self, samples: Samples, gain_db: float) -> Samples:
        sent = self._tx_mixer(quantise(samples, self._air.converter_bits))
        if self._air.compression_db is not None:  # Rapp's amplifier, with p = 2
            drive = np.abs(sent) ** 2 / np.float32(10 ** (self._air.compression_db / 10))
            sent /= np.sqrt(np.sqrt(1 + np.float32(10**0.2 - 1) * drive**2))
        return sent * np.float32(10 ** (self.true_gain_db(gain_db) / 20))

    def receive(self, samples: Samples, gain_db: float) -> Samples:
        samples = samples * np.float32(10 ** (self.true_gain_db(gain_db) / 20))
        return quantise(self._rx_mixer(samples), self._air.converter_bits)

    def add_phase_noise(self, samples: Samples, rng: np.random.Generator) -> None:
        if self._air.phase_noise_deg:
            table, first = _phase_noise(self._air.phase_noise_deg), rng.integers(2**16)
            samples *= np.resize(table[first:][: samples.shape[-1]], samples.shape[-1])

    def add_sidebands(self, samples: Samples, rate_hz: float, rng: np.random.Generator) -> None:
        if (level_db := self._air.sideband_db) is not None:
            cycles = self._draw("sidebands").uniform(*_SIDEBAND_HZ) / rate_hz
            beat = phasor(rng.random(), cycles, samples.shape[-1]).imag
            samples *= 1 + np.complex64(2j * 10 ** (level_db / 20)) * beat

    def _draw(self, fault: str) -> np.random.Generator:
        # One stream per fault, so that switching one off leaves the others as they were.
        return generator(self._seed, f"{fault} of {self._name}")

    def _mixer(self, side: str, dc_offset: float) -> Callable[[Samples], Samples]:
        """It adds a DC offset, in shares of full scale, and each tone's image at its mirror."""
        rng = self._draw(side)
        dc, image = rng.uniform(0.3, 1, 2) * np.exp(2j * np.pi * rng.random(2))
        dc, image = np.array([dc * dc_offset, image * (self._air.iq_imbalance or 0)], np.complex64)
        return lambda samples: samples + samples.conj() * image + dc


@functools.lru_cache(maxsize=1)
def _phase_noise(rms_deg: float) -> Samples:
    """A locked oscillator's: flat up to the loop's corner, and falling as 1/f² beyond."""
    white = np.fft.rfft(generator(0, "phase noise").standard_normal(_PHASE_NOISE_SAMPLES))
    lowpass = 1 / (1 + 1j * np.fft.rfftfreq(_PHASE_NOISE_SAMPLES) / _PHASE_NOISE_CORNER)
    phase = np.fft.irfft(white * lowpass)
    return np.exp(1j * math.radians(rms_deg) * phase / phase.std()).astype(np.complex64)  # type: ignore[no-any-return]


def quantise(samples: Samples, bits: int | None) -> Samples:
    """A converter that rounds and clips. 0 bits: a perfect one."""
    if not bits:
        return samples
    steps = np.float32(2 ** (bits - 1))
    parts = np.ascontiguousarray(samples).view(np.float32)
    levels = np.clip(np.rint(parts * steps), -steps, steps - 1)
    return np.asarray(levels / steps).view(np.complex64)
