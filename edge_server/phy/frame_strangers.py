"""Which cells of a frame strangers have hit. Energies are (symbols, bins), in unit energies."""

import numpy as np
from scipy import fft, ndimage

from common.arrays import Bools, Floats
from common.phy.frames import FrameLayout
from common.phy.tone_grid import ToneGrid
from edge_server.phy.interference import LOUDEST_TONE

_LEAST_LINE, _WORTH_ERASING = 0.1, 0.25
_USUAL_SHARE, _OUTSHINES = 0.85, 6.0
_RUN_BINS, _TRAIL_CELLS = 7, 5  # which chance gives less than once in ten frames
_LEAST_EMPTY_SHARE = 1 / 3


def steady_lines(layout: FrameLayout, energy: Floats, response: Floats, noise: float) -> Floats:
    """The level of each bin's carrier or spur. The payload is shuffled, so it leaves gaps in a bin.

    `response` is the nodes' mean path gain in each bin.
    """
    usable, count = layout.grid.usable, len(energy)
    low, lines = np.partition(energy, count // 4, axis=0)[count // 4], np.zeros(layout.grid.size)
    free = usable[~layout.avoided[usable]]
    usual = np.median(low[free] / response[free]) * (3 + 24 / count**0.5)
    bound = np.where(layout.avoided, 2 * noise, np.maximum(usual * response, 2 * noise))
    lines[usable] = (low * (low > bound + _LEAST_LINE))[usable]
    return lines


def passing_signals(layout: FrameLayout, energy: Floats, response: Floats, noise: float) -> Bools:
    """Narrow ones, with their skirts. The payload is shuffled, so its loud cells stand alone."""
    place, nodes = int(_USUAL_SHARE * len(layout.grid.usable)), layout.frame.nodes
    usual = np.partition(energy[:, layout.grid.usable], place, axis=1)[:, place, None] + noise
    # A quick chirp raises many bins of a symbol. A slow one is far louder, in a thin trail.
    loud = ndimage.grey_opening(energy > (2 * usual + 1) * np.maximum(response, 1), (1, _RUN_BINS))
    trails, _ = ndimage.label(energy > _OUTSHINES * (usual + nodes), np.ones((3, 3)))
    in_a_trail = (trails > 0) & (np.bincount(trails.ravel()) >= _TRAIL_CELLS)[trails]
    # A trail breaks where the chirp jumps, or passes right through a bin.
    loud |= (trails > 0) & ndimage.maximum_filter1d(in_a_trail.any(axis=1), 7)[:, None]
    loud |= energy > LOUDEST_TONE * (nodes + noise)
    rows = np.flatnonzero(loud.any(axis=1))
    loud[rows] |= skirts(layout.grid, (energy * loud)[rows], noise)
    return np.asarray(loud)


def skirts(grid: ToneGrid, levels: Floats, noise: float) -> Bools:
    """The bins that signals of these levels spoil: a symbol has no window."""
    skirt = 0.5 / (np.pi * np.maximum(np.abs(grid.signed), 0.2)) ** 2
    return np.asarray(fft.irfft(fft.rfft(levels) * fft.rfft(skirt)) > _WORTH_ERASING * (1 + noise))


def floors(layout: FrameLayout, energy: Floats, hit: Bools) -> tuple[Floats, Bools]:
    """What each symbol's empty tones hold, and whether a packet has spoilt the symbol."""
    rows = np.arange(len(energy))[:, None]
    clear = ~hit[rows, layout.empty]
    floor = (energy[rows, layout.empty] * clear).sum(axis=1) / np.maximum(clear.sum(axis=1), 1)
    blind = clear.mean(axis=1) < _LEAST_EMPTY_SHARE
    usual = np.quantile(floor[~blind], 0.25) if not blind.all() else 0
    return floor, blind | (floor > 2.5 * usual + _WORTH_ERASING)
