"""From samples to the energy on each tone, in either framing."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import fft

from common.arrays import Floats, Ints, Samples, Symbols
from common.phy.tone_grid import BURST_PERIODS, ToneGrid


@dataclass(frozen=True)
class Spectrum:
    """Power at the antenna, so that it does not depend on the receive gain."""

    energy: Floats  # (bins,) within half a spacing of each tone
    looks: float  # about how many independent noise samples each entry averages
    fine: Floats | None = None  # cyclic: (bins, periods), the long FFT round each tone
    turn: Symbols | None = None  # burst: (bins,), the second period times the first's conjugate

    def offsets(self, bins: Ints) -> Floats:
        """How far the tones at `bins` are off frequency, in spacings, within ±0.5."""
        if self.fine is None:
            assert self.turn is not None
            return np.asarray(np.angle(self.turn[bins]) / (2 * np.pi))
        power = self.fine[bins]
        place = np.arange(power.shape[1])
        main_lobe = power * (np.abs(place - power.argmax(axis=1)[:, None]) <= 2)
        centre = main_lobe @ place / np.maximum(main_lobe.sum(axis=1), 1e-300)
        return np.asarray((centre - len(place) // 2) / len(place))

    def noise_floor(self, bins: Ints) -> float:
        """The noise per tone of a cyclic capture. A median ignores the few loud places."""
        assert self.fine is not None
        return float(np.median(self.fine[bins]) / np.log(2) * self.fine.shape[1])


def detect(grid: ToneGrid, samples: Samples, gain_db: float, *, burst: bool) -> Spectrum:
    to_antenna = 10 ** (-gain_db / 10)
    if burst:
        periods = samples[grid.radio.prefix_samples :].reshape(BURST_PERIODS, grid.size)
        tones = fft.fft(periods.astype(np.complex128), norm="forward")
        energy = (np.abs(tones) ** 2).mean(axis=0) * to_antenna
        return Spectrum(energy, BURST_PERIODS, turn=tones[1] * tones[0].conj())
    count = len(samples) // grid.size
    long_fft = fft.fft(samples * _hann(len(samples)))
    power = (long_fft.real**2 + long_fft.imag**2).astype(np.float64) * to_antenna
    fine = np.roll(power, count // 2).reshape(grid.size, count)
    return Spectrum(fine.sum(axis=1), count / 2, fine=fine)  # the window halves the looks


@functools.lru_cache(maxsize=2)
def _hann(count: int) -> np.typing.NDArray[np.float32]:
    """Scaled so that the bins of the FFT add up to the mean power."""
    window = np.sin(np.pi * np.arange(count) / count) ** 2
    return (window / np.sqrt(count * (window**2).sum())).astype(np.float32)  # type: ignore[no-any-return]
