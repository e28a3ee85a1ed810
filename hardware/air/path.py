"""The path from one radio to the server's antenna: still echoes, moving ones, and bodies."""

import math

import numpy as np
from scipy import fft

from common.arrays import Samples, Symbols
from common.randomness import generator
from common.settings.experiment import Air
from hardware.air.processes import GaussMarkov, RicianFading

SHADOWING_MEMORY_S = 3.0
_MOST_BINS = 2**14  # a path changes little from one of so many to the next


class RadioPath:
    def __init__(self, air: Air, seed: int, name: str, antenna: int = 0) -> None:
        """The server's antennas share the loss and the shadow, and have echoes of their own."""
        rng = generator(seed, f"path of {name}")
        loss_db = (air.path_loss_db or 0) + (air.path_loss_spread_db or 0) * rng.random()
        rng = generator(seed, f"path of {name}", antenna) if antenna else rng
        count = air.multipath_taps or 1
        self.taps: Symbols = rng.standard_normal(2 * count).view(np.complex128)
        self.taps *= np.exp(-np.arange(count) / count)
        self.taps *= 10 ** (-loss_db / 20) / np.linalg.norm(self.taps)  # still, with the loss
        shadow_rng = generator(seed, f"shadow of {name}")
        self.shadow_db = GaussMarkov(shadow_rng, air.shadowing_db or 0, SHADOWING_MEMORY_S).at
        self._fading = None
        if air.doppler_hz:
            strength = air.rician_k_db or 0, air.doppler_hz, air.delay_spread_s or 0
            self._fading = RicianFading(generator(seed, f"fading of {name}", antenna), *strength)
        self._tables: dict[tuple[int, float], Samples] = {}

    def response(self, length: int, sample_rate_hz: float, time_s: float) -> Samples:
        """The gain at each bin of an FFT of this length."""
        bins = min(length, _MOST_BINS)
        if (table := self._tables.get((bins, sample_rate_hz))) is None:
            table = fft.fft(self.taps, bins).astype(np.complex64)[None]
            if self._fading:
                table = table * self._fading.delays(fft.fftfreq(bins, 1 / sample_rate_hz))
            self._tables = {(bins, sample_rate_hz): table}
        rays = self._fading.rays(time_s) if self._fading else np.ones(1)
        gains = (rays * math.pow(10, self.shadow_db(time_s) / 20)).astype(np.complex64) @ table
        if bins == length:
            return gains
        return gains.take((np.arange(length) * bins + length // 2) // length, mode="wrap")
