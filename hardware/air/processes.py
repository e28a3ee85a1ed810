"""The random processes and test signals that the simulated air is made of."""

import math

import numpy as np

from common.arrays import Floats, Samples, Symbols

_SCATTERERS = 32


class GaussMarkov:
    """A Gaussian process whose correlation falls as exp(-t / memory_s). Time may only advance.

    With endless memory it is a random walk from 0, and `deviation` is per √s.
    """

    def __init__(self, rng: np.random.Generator, deviation: float, memory_s: float) -> None:
        self._rng, self._deviation, self._memory_s = rng, deviation, memory_s
        self._time_s = 0.0
        self._value = deviation * rng.standard_normal() if memory_s < math.inf else 0.0

    def at(self, time_s: float) -> float:
        if self._deviation and (step_s := time_s - self._time_s) > 0:
            kept = math.exp(-step_s / self._memory_s)
            new = math.sqrt(1 - kept**2 if self._memory_s < math.inf else step_s)
            self._value = kept * self._value + new * self._deviation * self._rng.standard_normal()
            self._time_s = time_s
        return float(self._value)


class RicianFading:
    """A steady ray, and Clarke's ring of scatterers with exponential delays. Unit mean power."""

    def __init__(
        self, rng: np.random.Generator, k_db: float, doppler_hz: float, delay_spread_s: float = 0
    ) -> None:
        scattered = 1 / (1 + 10 ** (k_db / 10))
        angles = np.pi * (np.arange(_SCATTERERS) + rng.random(_SCATTERERS)) / _SCATTERERS
        self._doppler_hz = np.r_[0, doppler_hz * np.cos(angles)]
        self._gains = np.sqrt(np.r_[1 - scattered, np.full(_SCATTERERS, scattered / _SCATTERERS)])
        self._gains = self._gains * np.exp(2j * np.pi * rng.random(1 + _SCATTERERS))
        self._delays_s = np.r_[0, delay_spread_s * rng.standard_exponential(_SCATTERERS)]

    def rays(self, time_s: float) -> Symbols:
        rays: Symbols = self._gains * np.exp(2j * np.pi * self._doppler_hz * time_s)
        return rays

    def delays(self, frequency_hz: Floats) -> Samples:
        """(rays, frequencies): `rays` times this is the frequency response."""
        turns: Symbols = np.exp(-2j * np.pi * np.outer(self._delays_s, frequency_hz))
        return turns.astype(np.complex64)


def white_noise(rng: np.random.Generator, count: int, power: float) -> Samples:
    parts = rng.standard_normal(2 * count, dtype=np.float32)
    return (parts * np.float32(np.sqrt(power / 2))).view(np.complex64)


def phasor(start_cycles: float, cycles_per_sample: float, count: int) -> Samples:
    """A complex exponential, as an outer product: far quicker than `exp` on every sample."""
    fine = np.exp(2j * np.pi * (start_cycles + cycles_per_sample * np.arange(256)))
    coarse = np.exp(2j * np.pi * cycles_per_sample * np.arange(0, count, 256))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]
