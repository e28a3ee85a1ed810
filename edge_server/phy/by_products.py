"""Measure what else appears when one node sends its comb, and what stays once it is muted.

The comb goes without frequency correction, so the node's images and the server's fall apart.
"""

import math
import statistics
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from common.arrays import Floats, Ints
from common.phy.tone_grid import ToneGrid
from edge_server.phy.detector import Spectrum
from edge_server.phy.probe_analysis import comb_fit, find_comb

UNSEEN_DB = -60.0  # stands for whatever is lost in the noise
_LINE_BINS = 5  # of the long FFT: the Hann window's main lobe
_CONTRAST = 10.0  # of a tooth over the floor, for the comb to count as heard
# Over the floor, or over what is there without the node. The grid's median is of far more bins.
_LINE_MARGIN, _GRID_MARGIN = 3.0, 1.5


def by_products(
    grid: ToneGrid,
    comb: Ints,
    pairs: Sequence[tuple[Spectrum | None, Spectrum]],
    unit_energy: float,
) -> dict[str, float]:
    """From pairs of captures, with the comb and then muted. What cannot be told is left out.

    Levels are in dB over the comb, but the leak's is over the target power. The drift is in Hz.
    """
    leaks = [(find_comb(grid, muted, comb) or (0, 0))[1] / unit_energy for _, muted in pairs]
    levels = {"leak": _median_db(leaks)} if pairs else {}
    looks = [look for sent, muted in pairs if sent and (look := _look(grid, comb, sent, muted))]
    if len(looks) > 1:
        levels |= {kind: _median_db([ratios[kind] for _, ratios in looks]) for kind in looks[0][1]}
        steps_hz = np.diff([offset_hz for offset_hz, _ in looks])
        levels["drift"] = math.sqrt(np.mean(steps_hz**2))
    return levels


def tooth_energy(grid: ToneGrid, comb: Ints, heard: Spectrum) -> float:
    """With the noise under it, and wherever the comb lies."""
    return float(comb_fit(grid, _lines(heard), comb)[1].max())


def _look(
    grid: ToneGrid, comb: Ints, sent: Spectrum, muted: Spectrum
) -> tuple[float, dict[str, float]] | None:
    """The comb's offset in Hz, and each by-product's power over the comb's."""
    periods, lines, quiet = sent.fine.shape[1], _lines(sent), _lines(muted)
    floor, (shifts, fit) = float(np.median(lines)), comb_fit(grid, lines, comb)
    if fit.max() < _CONTRAST * floor:
        return None
    best, teeth = int(shifts[fit.argmax()]), grid.signed[comb] * periods

    def at(power: Floats, places: Ints) -> float:
        """A median, so that a stranger on some of the places does not count."""
        return float(np.median(power.take(places + periods // 2, mode="wrap")))

    def new_at(places: Ints, beside: float = floor, margin: float = _LINE_MARGIN) -> float:
        level, before = at(lines, places), max(beside, at(quiet, places))
        return level - before if level > margin * before else 0.0

    # A sideband is the comb again at another shift. An amplifier's products repeat with the
    # symbol, so they fill the comb's own grid and, unlike noise, leave the bins between it empty.
    is_apart = np.abs(np.abs(shifts) - abs(best)) > periods // 2 + 2  # and from an image's image
    sideband = shifts[(fit * is_apart).argmax()]
    on_grid = np.arange(teeth.min(), teeth.max(), periods) + best
    products = new_at(on_grid, at(lines, on_grid + periods // 2), _GRID_MARGIN)
    powers = {
        "images": new_at(best - teeth),
        "server_images": new_at(-best - teeth),
        "sidebands": new_at(teeth + sideband),
        "compression": products / math.log(2) * len(on_grid) / len(teeth),  # median to mean
    }
    around = best + np.arange(-3, 4)
    lobe = [at(sent.fine.ravel(), teeth + shift) for shift in around]
    offset_hz = float(np.average(around, weights=lobe)) * grid.spacing_hz / periods
    return offset_hz, {kind: x / at(lines, teeth + best) for kind, x in powers.items()}


def _lines(heard: Spectrum) -> Floats:
    """At each bin of the long FFT, the whole power of a line that lies there."""
    return np.asarray(ndimage.convolve1d(heard.fine.ravel(), np.ones(_LINE_BINS), mode="wrap"))


def _median_db(ratios: list[float]) -> float:
    """The lower one, since a stranger's packet only ever adds."""
    return max(10 * math.log10(statistics.median_low(ratios) or 1e-30), UNSEEN_DB)
