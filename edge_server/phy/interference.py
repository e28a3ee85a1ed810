"""Find the tones that strangers hit, and read the rest."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from common.arrays import Bools, Floats, Ints
from common.phy.tone_grid import ToneGrid
from common.phy.tones import Reception
from edge_server.phy.detector import Spectrum, noise_margin

# Levels are in unit energies.
_USUAL_TONE = 0.5
_LEAST_LINE = 0.1
LOUDEST_TONE = 400.0  # per node: beyond any numeral on any fade's peak
_LOUDEST_FROZEN = 25.0  # of its tones, on a fade's peak, over their mean
_OUTSHINES, _LOUDEST_SCATTER = 4.0, 10.0
_IMAGE, _LEAK = 0.02, 0.02  # of a healthy tone, on its mirror and on its neighbours
_LONE_LINES = 3  # so many loud empty tones say nothing of the payload's
_PERIODS_TO_SEE_BETWEEN_TONES = 8
_GOOD_ENOUGH = 0.95


@dataclass(frozen=True)
class Expected:
    """What the server knows of a capture before it looks."""

    payload: Ints
    empty: Ints  # the bins that no node lights, from low to high
    noise: Ints  # those of them that might as well have been payload
    noise_floor: float  # as calibrated
    unit_energy: float
    nodes: float  # how many play, each weighed by its power
    background: float = 0.0  # as calibrated
    pilots: dict[str, Ints] = field(default_factory=dict)  # by node


@dataclass(frozen=True)
class View:
    """One page, or one symbol of a frame, as the pictures show it."""

    level: Floats  # (bins,) in unit energies
    hit: Bools  # (bins,)
    payload: Ints
    pilots: Ints


@dataclass(frozen=True)
class Found:
    """In the capture of a page or a frame. Levels are at the antenna, like a spectrum's."""

    reception: Reception  # of the layout's tones
    lines: Floats  # (bins,) the energy of each narrow signal that shows on an empty tone
    floor: float  # the mean of all that lies on a payload tone and is not the nodes'
    kept: float  # the share of the capture that no packet spoilt
    views: list[View]


@dataclass(frozen=True)
class Detection(Found):
    """Of a page."""

    spectrum: Spectrum
    hit: Bools  # (bins,) better erased than used
    quality: float  # the looks at the payload that are left, where a clean capture has 1
    scatter: float  # the mean energy of a looping signal that lies on the wrong tones


def best_detection(
    grid: ToneGrid, spectra: Iterable[Spectrum], expected: Expected
) -> Detection | None:
    """Of the ways to window a capture, the one that leaves most."""
    best = None
    for spectrum in spectra:
        if spectrum.kept < 1 and not grid.radio.cut_packets:
            break
        found = detect(grid, spectrum, expected)
        best = found if best is None or found.quality > best.quality else best
        if best.quality > _GOOD_ENOUGH:
            break
    return best


def detect(grid: ToneGrid, spectrum: Spectrum, expected: Expected) -> Detection:
    energy, unit = spectrum.energy, expected.unit_energy
    base = spectrum.noise_floor(energy[expected.noise])
    threshold = base * noise_margin(spectrum.looks) + _LOUDEST_FROZEN * expected.background
    lit = np.zeros(grid.size)
    lit[expected.payload] = energy[expected.payload]
    spilt = _IMAGE * np.roll(lit[::-1], 1) + _LEAK * (np.roll(lit, 1) + np.roll(lit, -1))
    loud = (energy * (energy > threshold + spilt))[expected.empty]
    level = _wide_signals(grid, spectrum, expected.empty, loud, base)
    usual = base + expected.background
    level = np.maximum(level, _narrow_signals(energy, expected, usual))
    open_bins = np.concatenate([expected.payload, expected.noise])
    hit = level > _worst_worth_keeping(level[open_bins], _USUAL_TONE * unit + usual)
    hit &= grid.radio.erase_tones

    # Tones are dealt at random, so whatever else is on the air adds as much to an empty tone as
    # to a payload tone, on average. That takes out a frozen node, too.
    clear = np.sort(energy[expected.noise[~hit[expected.noise]]])
    floor = base
    if len(clear) > _LONE_LINES:
        floor = float(np.minimum(clear, max(threshold, clear[-1 - _LONE_LINES])).mean())
    worth = min((unit + expected.noise_floor + 3 * expected.background) / (unit + floor), 1) ** 2
    lines = np.zeros(grid.size)
    lines[expected.empty] = loud * (loud > base + _LEAST_LINE * unit)
    turn = spectrum.turn[expected.noise] * (energy[expected.noise] < _LOUDEST_SCATTER * unit)
    scatter = max(abs(turn.sum()) - 2.5 * float(np.linalg.norm(turn)), 0) / len(turn)
    quality, erased = worth * float(np.mean(~hit[open_bins])), hit[expected.payload]
    heard = np.where(erased, 0, (energy[expected.payload] - floor) / unit)
    pilots = np.array(list(expected.pilots.values()), np.int64).ravel()
    views = [View(energy / unit, hit, expected.payload, pilots)]
    reception = Reception(heard, floor / unit, erased)
    return Detection(reception, lines, floor, spectrum.kept, views, spectrum, hit, quality, scatter)


def _wide_signals(
    grid: ToneGrid, spectrum: Spectrum, empty: Ints, loud: Floats, base: float
) -> Floats:
    """Per bin, the energy of strangers that span several tones. The nodes' tones play no part."""
    periods = spectrum.fine.shape[1]
    level = np.zeros(grid.size)
    if periods >= _PERIODS_TO_SEE_BETWEEN_TONES:
        # A looping tone is a line, and leaves most of the long FFT's bins round it clear.
        rank = periods // 4
        scale = periods / math.fsum(1 / (periods - n) for n in range(rank + 1))
        between = np.sort(spectrum.fine.astype(np.float32), axis=1)[:, rank] * scale
        between = ndimage.uniform_filter1d(between, 3, mode="wrap")
        between *= between > base * noise_margin(3.0)
        level += ndimage.maximum_filter1d(between, 3, mode="wrap")
        loud = ndimage.grey_opening(loud, 3)  # what is left must span three empty tones
    if loud.any():
        above = np.searchsorted(grid.signed[empty], grid.signed[grid.usable])
        on_empty = grid.usable == empty[np.minimum(above, len(empty) - 1)]
        either_side = np.r_[0, loud, 0]
        nearest = np.maximum(either_side[above] * ~on_empty, either_side[above + 1])
        level[grid.usable] = np.maximum(level[grid.usable], nearest)
    return level


def _narrow_signals(energy: Floats, expected: Expected, base: float) -> Floats:
    """Per bin, strangers that fit between two empty tones and outshine the payload.

    The payload is shuffled, so its own loud tones stand alone, while a stranger spills over.
    """
    if not len(payload := energy[expected.payload]):
        return np.zeros(len(energy))
    place = int(0.95 * len(payload))
    usual = np.partition(payload, place)[place] + expected.unit_energy + base
    loud = np.minimum(energy, np.roll(energy, 1)) > _OUTSHINES * usual
    loud |= energy > LOUDEST_TONE * (expected.unit_energy * expected.nodes + base)
    if not loud.any():
        return np.zeros(len(energy))
    return np.asarray(ndimage.maximum_filter1d(energy * loud, 5, mode="wrap"))


def _worst_worth_keeping(level: Floats, signal: float) -> float:
    """A tone errs by as much as it holds. Keep those tones that give their mean the least error."""
    if not level.any():
        return signal / 2
    level = np.sort(level)
    looks = np.arange(1, len(level) + 1) ** 2 / np.cumsum((1 + level / signal) ** 2)
    return max(float(level[looks.argmax()]), signal / 4)
