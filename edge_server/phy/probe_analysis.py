"""Read one node's calibration signals: the comb for frequency, the sounding for power and delay."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from common.arrays import Floats, Ints, Samples
from common.phy.tone_grid import MAX_OFFSET_PPM, ToneGrid
from edge_server.phy.detector import Spectrum
from edge_server.phy.interference import Detection

_RESPONSE_STEPS = 64
_TEETH_NEEDED = 0.7  # the others may lie in fades
_COMB_CONTRAST, _BURST_CONTRAST = 4.0, 30.0
_LONGEST_ECHO_SAMPLES = 32


@dataclass(frozen=True)
class Sounding:
    power: float  # the mean, per unit of energy sent
    response: Floats  # in equal steps across the band, with a mean of 1
    residual_hz: float


def comb_fit(grid: ToneGrid, power: Floats, comb: Ints) -> tuple[Ints, Floats]:
    """Each shift that a crystal can cause, in bins of the long FFT, and what most teeth reach."""
    periods = len(power) // grid.size
    reach_hz = min(0.95 * MAX_OFFSET_PPM * 1e-6 * grid.carrier_hz, 0.2 * grid.radio.sample_rate_hz)
    reach = max(int(reach_hz / (grid.spacing_hz / periods)), 8 * periods)
    shifts, teeth = np.arange(-reach, reach + 1), comb * periods + periods // 2
    fit = np.sort(power.take(shifts[:, None] + teeth, mode="wrap"), axis=1)
    return shifts, fit[:, round((1 - _TEETH_NEEDED) * len(comb))]


def find_comb(grid: ToneGrid, heard: Spectrum, comb: Ints) -> tuple[float, float] | None:
    """The comb's offset in ppm, and its power per unit of energy sent; None if it is not there.

    A comb fits at one shift alone. Noise, packets and other nodes' tones fit as well at many.
    """
    periods, power = heard.fine.shape[1], heard.fine.ravel()
    step_hz, teeth = grid.spacing_hz / periods, comb * periods + periods // 2
    shifts, fit = comb_fit(grid, power, comb)
    best = shifts[fit.argmax()]
    if fit.max() <= _COMB_CONTRAST * fit[np.abs(shifts - best) > periods].max():
        return None
    around = best + np.arange(-2, 3)
    lobes = power.take(around[:, None] + teeth, mode="wrap")
    lobes *= np.minimum(3 * np.median(lobes.sum(axis=0)) / lobes.sum(axis=0), 1)  # a hit tooth
    lobe = lobes.sum(axis=1)
    offset_ppm = 1e6 * step_hz * float(lobe @ around / lobe.sum()) / grid.carrier_hz
    offset_ppm = min(max(offset_ppm, -MAX_OFFSET_PPM), MAX_OFFSET_PPM)
    return offset_ppm, float(lobe.sum()) / grid.full_load_energy


def read_sounding(grid: ToneGrid, found: Detection, lit: Ints) -> Sounding | None:
    """None if too little of it shows."""
    clear = ~found.hit[lit]
    energy = found.spectrum.energy[lit[clear]] - found.floor
    looks = len(energy) * found.spectrum.looks
    if clear.mean() < 0.1 or energy.mean() < 7 * found.floor / np.sqrt(looks):
        return None
    energy = np.minimum(energy, 20 * (np.median(np.abs(energy)) + found.floor))  # a carrier
    power = energy * len(lit) / grid.full_load_energy
    steps = np.linspace(0, len(lit) - 1, _RESPONSE_STEPS)
    width = max(len(lit) / _RESPONSE_STEPS / 2, 1)
    distance = ((np.flatnonzero(clear) - steps[:, None]) / width) ** 2
    weights = np.exp(-0.5 * (distance - distance.min(axis=1, keepdims=True)))  # across any gap
    response = weights @ power / weights.sum(axis=1)
    if (mean := float(response.mean())) <= 0:
        return None
    turn = found.spectrum.turn[lit[clear]]
    angle = np.angle((turn / np.maximum(np.abs(turn), np.median(np.abs(turn)))).sum())
    return Sounding(mean, response / mean, grid.spacing_hz * float(angle) / (2 * np.pi))


def find_burst(samples: Samples, burst: Samples) -> int | None:
    """Where `burst` begins among (antennas, count) samples, by its first strong path."""
    size = fft.next_fast_len(samples.shape[1])
    spectrum = fft.fft(samples - samples.mean(axis=1, keepdims=True), size)
    spectrum /= np.maximum(np.abs(spectrum), 1e-30)  # so that a loud stranger counts no more
    fit = (np.abs(fft.ifft(spectrum * fft.fft(burst, size).conj())) ** 2).sum(axis=0)
    if (peak := fit[best := int(fit.argmax())]) < _BURST_CONTRAST * fit.mean():
        return None
    first = max(best - _LONGEST_ECHO_SAMPLES, 0)
    return first + int(np.argmax(fit[first : best + 1] > peak / 4))
