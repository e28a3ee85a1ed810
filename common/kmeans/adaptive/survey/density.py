"""What the server believes of each cell's count, and which cells to ask about next.

One look at a tone errs by as much as the tone holds. So a look says little of a full cell, and
nearly settles whether a cell is empty. A belief is therefore a whole distribution over the counts.
"""

import functools
import math
from typing import Any

import numpy as np

from common.arrays import Floats
from common.jobs.census import Census
from common.kmeans.adaptive.schedule import Schedule
from common.kmeans.adaptive.survey.grid import CUTS, CellGrid, Cells, unsqueezed
from common.kmeans.adaptive.tone_map import MAX_TONE_ENERGY

_FIRST_LOOKS = 8
_FINE_ENOUGH = 0.02  # the variance within the cells, over that within the clusters
_TOP_ENERGY = 2.0  # of a cell that is one deviation fuller than believed
_DISTANCE_WORTH = 0.3  # a point that is missed costs its squared distance from the centroids
# How a cell's points fall between its halves: evenly, all on one side, or else anyhow.
_EVEN, _ONE_SIDED = 0.5, 0.15
_PARENT_MAY_ERR = 0.02
_HIDES_TOO_MUCH = 3.0  # times the mean: such a cell is cut even if there is no room
# Squared widths. A cell is cut no finer, and is worth asking about however fine it is.
_FINEST, _LEAST_WORTH = 1e-7, 1e-4
_LEAST_SCALE = 1 / 3
# A cell that is this loud may hold so many times its cap, with these odds for each count.
_NEAR_THE_CAP, _MOST_CAPS, _CAPPED_ODDS = 0.6, 4, 0.03
_FITS, _BELIEF_LOOKS = 15, 4
# The rows of the notes. Each cell has its parent's index, and the parent's figures before the cut.
_PARENT, _MEAN, _VARIANCE, _DISTANCE, _HEARD = range(5)


class Density:
    """Of data with a mean of 0 and a spread of 1."""

    def __init__(self, census: Census, schedule: Schedule) -> None:
        self._census, self._tones, self._schedule = census, schedule.tones, schedule
        self._counts, self._halving = _count_steps(math.ceil(math.log2(1.5 * census.count + 1)))
        self.cells, expected = _first_cells(census, max(self._tones // _FIRST_LOOKS, 4))
        widths = np.gradient(np.log1p(self._counts))
        self._believe(_normalised(widths / (1 + self._counts / (2 * expected[:, None] + 0.1)) ** 2))
        self._heard = np.full(len(expected), np.nan)  # in the last round
        self._take_notes(0 * expected)
        self._answers = np.zeros((6, 0))  # each one so far: its run of codes, and what was heard
        self._ask()

    def _believe(self, belief: Floats) -> None:
        self._belief = belief  # (cells, counts)
        self.mean = belief @ self._counts
        self.variance = np.maximum(belief @ self._counts**2 - self.mean**2, 1e-12)
        self.occupied = np.flatnonzero(belief[:, 0] <= max(0.7, belief[:, 0].min()))

    @property
    def is_complete(self) -> bool:
        """Whether the counts add up to about the census, with no cluster lost in a fade."""
        return bool(self.mean.sum() > 0.9 * self._census.count)

    @property
    def blur(self) -> float:
        """The SSE that lies within the cells, unseen."""
        return float(self.mean[self.occupied] @ self.cells.widths[self.occupied]) / 12

    def state(self) -> dict[str, Any]:
        return {
            "names": self.cells.names,
            "low": self.cells.low,
            "belief": self._belief,
            "notes": self._notes,
            "answers": self._answers,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.cells = Cells(self.cells.grid, state["names"], state["low"])
        self._believe(state["belief"].copy())
        self._notes, self._answers = state["notes"], state.get("answers", self._answers)
        self._ask()

    def _ask(self) -> None:
        """Choose the cells to be `asked` about, their `scales`, and their tones: `looks`."""
        mean, variance = self.mean, self.variance
        # Share out the looks so that the centroids' expected error is least.
        width = np.minimum(self.cells.widths, len(self._census.std)) + _LEAST_WORTH
        level = mean + 0.5 * np.sqrt(variance)
        worth = level * np.sqrt((width + _DISTANCE_WORTH * self._notes[_DISTANCE]) / (mean + 0.5))
        known = level**2 / variance / self._schedule.antennas  # in tones
        most = max(4, 4 * self._tones / len(self.occupied))
        if np.isnan(self._notes[_HEARD]).all():  # nothing is known yet, so ask about all
            most = self._tones / len(mean)
        low, high = math.log(known.min() / worth.max()), math.log(1e9 * most / worth.max())
        for _ in range(14):
            middle = (low + high) / 2
            looks = np.minimum(np.maximum(worth * math.exp(middle) - known, 0), most)
            low, high = (middle, high) if looks.sum() < self._tones else (low, middle)
        looks = np.minimum(np.maximum(worth * math.exp(high) - known, 0), most).cumsum()
        whole = np.diff(np.rint(looks * (self._tones / looks[-1])).astype(np.int64), prepend=0)
        asked = np.flatnonzero(whole)
        scale = np.maximum((mean + np.sqrt(variance))[asked] / _TOP_ENERGY, _LEAST_SCALE)
        if self._schedule.weighs_all_evidence:  # in half octaves, which make a short broadcast
            scale = 2 ** (np.rint(2 * np.log2(scale)) / 2)
        self.asked, self.scales, self.looks = asked, scale, whole[asked]

    def change(self, energy: Floats) -> float | None:
        """The variance, relative to its square, of a full cell's count as two rounds heard it."""
        self._heard = np.full(len(self.mean), np.nan)
        self._heard[self.asked] = np.maximum(energy * self.scales, 0)
        parent, before = self._notes[_PARENT].astype(np.int64), self._notes[_HEARD]
        unasked = np.where(self.mean < 0.5, 0, np.nan)
        now = np.bincount(parent, np.where(np.isnan(self._heard), unasked, self._heard))[parent]
        full = (now + before > 4) & (self._notes[_MEAN] > 2)
        if full.sum() < 10:
            return None
        return 2 * float(np.mean(((now - before)[full] / (now + before)[full]) ** 2))

    def absorb(self, energy: Floats, noise_power: float, looks: Floats, share: float) -> None:
        """The mean of the looks follows a gamma law."""
        asked, scale = self.asked, self.scales
        heard, noise = energy * scale, noise_power * scale  # in points
        if self._schedule.weighs_all_evidence:
            names = self.cells.names[asked]
            ends = names - (names & -names), names + (names & -names)
            answers = *ends, heard / share, noise / share, looks, scale
            self._answers = np.hstack([self._answers, answers])
        heard, noise, looks = np.array([heard, noise, looks], np.float32)[..., None]
        expected = (share * self._counts).astype(np.float32)
        if self._schedule.weighs_all_evidence and not self.is_complete:
            # The missing points may be in a loud cell, on a device whose tone is at its cap.
            cap = np.maximum(MAX_TONE_ENERGY * scale[:, None], heard)
            # Noise above the cap would make every cell seem so.
            is_loud = (heard > _NEAR_THE_CAP * cap) & (noise_power < MAX_TONE_ENERGY)
            hidden = is_loud & (expected > cap) & (expected < _MOST_CAPS * cap)
            expected = np.where(hidden, cap, expected)
            self._belief[asked] += _CAPPED_ODDS * hidden
        expected = expected + noise
        cost = looks * (np.maximum(heard + noise, 0.01 * noise) / expected + np.log(expected))
        likelihood = np.exp(np.maximum(cost.min(axis=1, keepdims=True) - cost, -40))
        self._belief[asked] = _normalised((self._belief[asked] + 1e-7) * likelihood)
        self._believe(self._belief)
        self._match_parents()

    def reconciled(self) -> Floats:
        """The counts that best fit every answer, also those about cells that were since cut."""
        first, end = np.searchsorted(self.cells.names.astype(float), self._answers[:2])
        heard, noise, looks, scale = self._answers[2:]
        counts, places = self.mean + 1e-9, len(self.mean) + 1

        def by_cell(values: Floats) -> Floats:
            steps = np.bincount(first, values, places) - np.bincount(end, values, places)
            return np.asarray(steps.cumsum()[:-1].clip(0))

        for _ in range(_FITS):
            below = np.r_[0, counts.cumsum()]
            level = below[end] - below[first] + noise
            weight = looks / level * (level < MAX_TONE_ENERGY * scale)  # or it may be capped
            rise = by_cell(weight * np.maximum(heard + noise, 0) / level) * counts
            rise += _BELIEF_LOOKS * self.mean / counts
            counts = counts * rise / (by_cell(weight) * counts + _BELIEF_LOOKS) + 1e-9
        return counts

    def _match_parents(self) -> None:
        """The parts of a cell that was just cut must add up to what it held."""
        parent, whole, doubt = self._notes[[_PARENT, _MEAN, _VARIANCE]]
        parent = parent.astype(np.int64)
        cut = np.flatnonzero(np.bincount(parent)[parent] > 1)
        left = (whole - np.bincount(parent, self.mean)[parent] + self.mean)[cut, None]
        doubt = (doubt + np.bincount(parent, self.variance)[parent] - self.variance)[cut, None]
        doubt += 0.1 + 0.01 * left**2  # for the steps between the counts
        odds = np.exp(np.maximum((self._counts - left) ** 2 / (-2 * doubt), -20)) + _PARENT_MAY_ERR
        self._belief[cut] = _normalised(self._belief[cut] * odds)
        self._believe(self._belief)

    def refine(self, looks_so_far: float, distance: Floats) -> None:
        """Halve the cells that hide most, as far as the looks can tell their halves apart.

        `distance` is each cell's, squared, from the nearest centroid.
        """
        self._take_notes(distance)
        most = looks_so_far / self._schedule.looks_per_cell
        inertia = float(self.mean[self.occupied] @ distance[self.occupied])
        for _ in range(3):
            occupied = self.occupied
            room = int(most) * (self.blur > _FINE_ENOUGH * inertia) - len(occupied)
            cuttable = (self.cells.depth < CUTS) & (self.cells.widths > _FINEST)
            hidden = (self.mean * self.cells.widths * cuttable)[occupied]
            least = np.sort(hidden)[-min(room, len(hidden))] if room > 0 else np.inf
            least = min(least, _HIDES_TOO_MUCH * hidden.mean())
            chosen = occupied[hidden >= max(least, 0.8 * np.median(hidden), 1e-300)]
            if not len(chosen) or len(self.mean) > 4 * most + 200:
                break
            self._belief[chosen] = self._belief[chosen] @ self._halving
            self.cells, parent = self.cells.halved(chosen)
            self._believe(self._belief[parent])
            self._notes = self._notes[:, parent]
        self._ask()

    def _take_notes(self, distance: Floats) -> None:
        """What each cell's parts inherit from it."""
        self._notes = np.array(
            [np.arange(len(self.mean)), self.mean, self.variance, distance, self._heard]
        )


def _normalised(odds: Floats) -> Floats:
    return np.asarray(odds / (odds @ np.ones(odds.shape[1]))[:, None])


def _first_cells(census: Census, count: int) -> tuple[Cells, Floats]:
    """About `count` cells that would hold equal shares of a bell-shaped cloud."""
    from scipy import special  # a node has no need of it

    cells = Cells(CellGrid(np.array([census.mean, census.std])))
    while True:
        below = special.expit(1.5 * unsqueezed(np.array([cells.low, cells.low + cells.step])))
        share = (below[1] - below[0]).prod(axis=1)
        chosen = np.flatnonzero((share > 2 / count) & (cells.depth < CUTS))
        if not len(chosen):
            return cells, census.count * share
        cells = cells.halved(chosen)[0]


@functools.cache
def _count_steps(octaves: int) -> tuple[Floats, Floats]:
    """The counts that a belief spans, and the chance of each for a half, given the whole's."""
    from scipy import special  # a node has no need of it

    counts = np.unique(np.r_[0, np.rint(2 ** np.arange(0, octaves + 0.1, 0.25))])
    share = np.linspace(0, 1, 17)
    odds = _EVEN * (share * (1 - share)) ** 7 / ((share * (1 - share)) ** 7).sum()
    odds += (1 - _EVEN - _ONE_SIDED) / len(share)
    odds[[0, -1]] += _ONE_SIDED / 2
    mean = counts[:, None, None] * share[:, None]
    deviation = np.sqrt(mean * (1 - share[:, None])) + 0.04 * mean + 1e-9
    below = special.ndtr(((counts[1:] + counts[:-1]) / 2 - mean) / deviation)
    below = np.where(counts[:, None, None] <= counts[:-1], 1, below)  # a half is no more than all
    return counts, np.einsum("s,wsh->wh", odds, np.diff(below, prepend=0, append=1))
