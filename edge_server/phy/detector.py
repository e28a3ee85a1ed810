"""From samples to the energy on each tone, in either framing."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from common.arrays import Floats, Ints, Samples, Symbols
from common.phy.tone_grid import ToneGrid
from edge_server.phy.excision import clipped_samples, without_packets

_CLIPPED_SHARE = 5e-4
_QUIET_SHARE = 0.2  # of the tones, which are taken to be free of strangers


@dataclass(frozen=True)
class Spectrum:
    """Power at the antenna, so that it does not depend on the receive gain."""

    energy: Floats  # (bins,) on each tone
    by_antenna: Floats  # (antennas, bins), within half a spacing of each tone
    looks: float  # about how many independent noise samples each entry averages
    # (bins,) The energy that repeats from period to period. Its angle is the tone's offset.
    turn: Symbols
    fine: Floats  # (bins, periods), the long FFT round each tone
    kept: float  # the share of the capture that this was made from
    moment: Floats | None = None  # with two periods: (bins,) each tone's energy times its offset

    def offset(self, bins: Ints) -> float:
        """How far the tones at `bins` are off frequency, in spacings, within about ±0.5."""
        if self.moment is None:
            return float(np.angle(self.turn[bins].sum())) / (2 * np.pi)
        return float(np.clip(self.moment[bins].sum() / self.energy[bins].sum(), -0.5, 0.5))

    def noise_floor(self, energy: Floats) -> float:
        """The mean noise among these entries, most of which may hold something else."""
        expected = special.gammaincinv(self.looks, _QUIET_SHARE) / self.looks
        place = int(_QUIET_SHARE * len(energy))
        return float(np.partition(energy, place)[place] / expected)


@functools.lru_cache(maxsize=256)
def noise_margin(looks: float, chance: float = 1e-6) -> float:
    """Noise passes this multiple of its mean with that chance."""
    return float(special.gammainccinv(looks, chance) / looks)


def periods_of(grid: ToneGrid, samples: Samples, *, burst: bool) -> Samples:
    """Shape (antennas, periods, samples of a period)."""
    rows = np.atleast_2d(samples)[:, grid.radio.prefix_samples if burst else 0 :]
    return np.ascontiguousarray(rows).reshape(len(rows), -1, grid.size)


def spectra(periods: Samples, gains: Floats | float) -> Iterator[Spectrum]:
    """Of the whole capture, unless it clips; then of what packets have left of it, if anything."""
    if clipped_samples(periods).mean() <= 2 * _CLIPPED_SHARE:
        yield spectrum_of(periods, gains)
    if cut := without_packets(periods):
        yield spectrum_of(cut[0], gains, kept=cut[1])


def spectrum_of(periods: Samples, gains: Floats | float, kept: float = 1.0) -> Spectrum:
    """One Hann window over all periods. It keeps tones orthogonal, and strangers narrow.

    Each antenna's power is divided by its entry in `gains`, and then they are averaged.
    """
    antennas, count, size = periods.shape
    gains = np.reshape(gains, (-1, 1))
    window, overlap = _hann(count, size)
    long_fft = fft.fft(periods.reshape(antennas, -1) * window)
    power = np.roll(long_fft.real**2 + long_fft.imag**2, count // 2, axis=1) / gains
    fine = power.mean(axis=0).reshape(size, count)
    each = power.reshape(antennas, size, count) @ np.ones(count)
    if count == 2:  # the bins between tones mix two neighbours; a tone's own has 2/3 of it
        energy, tones = 1.5 * fine[:, 1], fft.fft(periods)
        turn = energy * np.exp(1j * np.angle((tones[:, 1] * tones[:, 0].conj()).sum(axis=0)))
        # Frequency reassignment: unlike the turn, it is deaf to a loud stranger some tones away.
        slope = fft.fft(periods.reshape(antennas, -1) * np.gradient(window))[:, ::2]
        moment = -((slope * long_fft[:, ::2].conj()).imag / gains).mean(axis=0) * size / (2 * np.pi)
        return Spectrum(energy, each, antennas, turn, fine, kept, 1.5 * moment)
    angle = 2 * np.pi * (np.arange(count) - count // 2) / count
    turn = (fine @ np.stack([np.cos(angle), np.sin(angle)], axis=1)).view(np.complex128)[:, 0]
    looks = antennas * (count / 2 + 0.25)  # the window halves them
    return Spectrum(each.mean(axis=0), each, looks, turn / overlap, fine, kept)


@functools.lru_cache(maxsize=32)
def _hann(periods: int, size: int) -> tuple[np.typing.NDArray[np.float32], float]:
    """Scaled so that the FFT's bins add up to the mean power; and its overlap a period later."""
    window = np.sin(np.pi * np.arange(periods * size) / (periods * size)) ** 2
    squared = float(window @ window)
    overlap = float(window @ np.roll(window, size)) / squared
    return (window / np.sqrt(len(window) * squared)).astype(np.float32), overlap
