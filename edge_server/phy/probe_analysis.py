"""Read one node's calibration signals: the comb for its frequency, the sounding for its power."""

import numpy as np

from common.arrays import Floats
from common.phy.tone_grid import MAX_OFFSET_PPM, ToneGrid
from edge_server.phy.capture_check import noise_margin
from edge_server.phy.detector import Spectrum

_RESPONSE_STEPS = 64
_LIT_OVER_NOISE = 10
_TEETH_NEEDED = 0.7  # the others may lie in fades


def find_comb(
    grid: ToneGrid, heard: Spectrum, quiet: Spectrum, noise_floor: float
) -> tuple[float, float] | None:
    """The comb's offset in ppm, and its power per unit of energy sent; None if it is not there."""
    assert heard.fine is not None
    assert quiet.fine is not None
    periods = heard.fine.shape[1]
    power, before = heard.fine.ravel(), quiet.fine.ravel()
    nearby = np.max([np.roll(before, shift) for shift in range(-2, 3)], axis=0)
    strength = power / (_LIT_OVER_NOISE * noise_floor / periods + 2 * nearby)
    step_hz = grid.spacing_hz / periods
    reach_hz = min(0.95 * MAX_OFFSET_PPM * 1e-6 * grid.carrier_hz, 0.2 * grid.radio.sample_rate_hz)
    shifts = np.arange(-int(reach_hz / step_hz), int(reach_hz / step_hz) + 1)
    teeth = grid.comb * periods + periods // 2
    # Logarithms let every tooth vote, so that one loud stranger cannot outvote them.
    votes = np.log(np.maximum(strength, 1)).take(shifts[:, None] + teeth, mode="wrap")
    best = int(votes.sum(axis=1).argmax())
    if np.mean(votes[best] > 0) < _TEETH_NEEDED:
        return None
    around = shifts[best] + np.arange(-2, 3)
    lobe = power.take(around[:, None] + teeth, mode="wrap")[:, votes[best] > 0].sum(axis=1)
    offset_hz = step_hz * float(lobe @ around / lobe.sum())
    return 1e6 * offset_hz / grid.carrier_hz, float(lobe.sum()) / grid.full_load_energy


def read_sounding(
    grid: ToneGrid, heard: Spectrum, excess: Floats, noise_floor: float
) -> tuple[float, list[float]] | None:
    """The mean power per unit of energy sent, and the path's response; None if it was jammed."""
    energy = heard.energy - excess
    lit, empty = energy[grid.sounding], energy[grid.usable[1::2]]
    allowed = noise_floor * noise_margin(heard.looks) + 0.03 * abs(lit.mean())
    power = (lit - noise_floor) * len(lit) / grid.full_load_energy
    # Too little is as bad as too much: what was subtracted has then gone from the air.
    if power.mean() <= 0 or (np.abs(empty) > allowed + 0.5 * excess[grid.usable[1::2]]).any():
        return None
    steps = np.linspace(0, len(power) - 1, _RESPONSE_STEPS)
    width = max(len(power) / _RESPONSE_STEPS / 2, 1)
    weights = np.exp(-0.5 * ((np.arange(len(power)) - steps[:, None]) / width) ** 2)
    response = weights @ power / weights.sum(axis=1) / power.mean()
    return float(power.mean()), np.round(np.maximum(response, 1e-3), 4).tolist()
