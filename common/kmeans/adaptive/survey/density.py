"""What the server believes of each cell's count, and which cells to ask about next.

One look at a tone errs by as much as the tone holds. So a look says little of a full cell, and
nearly settles whether a cell is empty. A belief is therefore a whole distribution over the counts.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy import special

from common.arrays import Bools, Floats, Ints
from common.kmeans.adaptive.survey.grid import CUTS, Cells, Grid
from common.kmeans.census import Census

_LOOKS_PER_CELL, _FIRST_LOOKS = 12, 8
_CELLS_PER_CLUSTER, _SPARE_CELLS = 25, 150
_TOP_ENERGY = 2.0  # of a cell that is one deviation fuller than believed
_DISTANCE_WORTH = 0.3  # a point that is missed costs its squared distance from the centroids
# How a cell's points fall between its halves: evenly, all on one side, or else anyhow.
_EVEN, _ONE_SIDED = 0.5, 0.15
_PARENT_MAY_ERR = 0.02
_LEAST_SCALE = 1 / 3


class Density:
    """Of data with a mean of 0 and a spread of 1."""

    def __init__(self, census: Census, clusters: int, tones: int) -> None:
        self._census, self._tones = census, tones
        self._most_cells = _CELLS_PER_CLUSTER * clusters + _SPARE_CELLS
        self._counts, self._halving = _count_steps(math.ceil(math.log2(1.5 * census.count + 1)))
        self.cells, expected = _first_cells(census, max(tones // _FIRST_LOOKS, 4))
        odds = (
            np.gradient(np.log1p(self._counts))
            / (1 + self._counts / (2 * expected[:, None] + 0.1)) ** 2
        )
        self._believe(_normalised(odds))
        self._note_parents()

    def _believe(self, belief: Floats) -> None:
        self._belief = belief  # (cells, counts)
        self.mean = belief @ self._counts
        self.variance = np.maximum(belief @ self._counts**2 - self.mean**2, 1e-12)
        self.occupied = np.flatnonzero(belief[:, 0] <= max(0.7, belief[:, 0].min()))

    @property
    def is_complete(self) -> bool:
        """Whether the counts add up to about the census, with no cluster lost in a fade."""
        return bool(self.mean.sum() > 0.9 * self._census.count)

    def places(self) -> tuple[Floats, Floats, Bools]:
        """Where each cell's points lie: their centre and extent, and the features not yet seen.

        A cell that spans all of a narrow feature says nothing of it, and the census stands in.
        """
        extent, low, usual = self.cells.extent, self.cells.low, math.sqrt(12) * self._census.std
        unseen = (low < -usual / 2) & (low + extent > usual / 2)
        return np.where(unseen, 0, low + extent / 2), np.where(unseen, usual, extent), unseen

    def state(self) -> dict[str, Any]:
        return {"names": self.cells.names, "low": self.cells.low, "belief": self._belief, "parents": self._parents}

    def restore(self, state: dict[str, Any]) -> None:
        self.cells = Cells(self.cells.grid, state["names"], state["low"])
        self._believe(state["belief"].copy())
        self._parents = state["parents"]

    def questions(self, distance: Floats) -> tuple[Ints, Floats, Ints]:
        """Which cells to ask about, on what scale, and with how many tones each.

        `distance` is each cell's, squared, from the nearest centroid.
        """
        mean, variance = self.mean, self.variance
        # Share out the looks so that the centroids' expected error is least.
        worth = np.sqrt((self._widths(cap=True) + _DISTANCE_WORTH * distance) / (mean + 0.5)) * (
            mean + 0.5 * np.sqrt(variance)
        )
        known = (mean + 0.5 * np.sqrt(variance)) ** 2 / variance
        most = max(4, 4 * self._tones / len(self.occupied))
        low, high = math.log(known.min() / worth.max()), math.log(1e9 * most / worth.max())
        for _ in range(14):
            middle = (low + high) / 2
            looks = np.minimum(np.maximum(worth * math.exp(middle) - known, 0), most)
            low, high = (middle, high) if looks.sum() < self._tones else (low, middle)
        looks = np.minimum(np.maximum(worth * math.exp(high) - known, 0), most).cumsum()
        whole = np.diff(np.rint(looks * (self._tones / looks[-1])).astype(np.int64), prepend=0)
        asked = np.flatnonzero(whole)
        scale = np.maximum((mean + np.sqrt(variance))[asked] / _TOP_ENERGY, _LEAST_SCALE)
        return asked, scale, whole[asked]

    def absorb(
        self, asked: Ints, heard: Floats, noise: Floats, looks: Floats, share: float
    ) -> None:
        """`heard` and `noise` are in points. The mean of the looks follows a gamma law."""
        expected = share * self._counts + noise[:, None]
        cost = (
            np.maximum(heard + noise, 0.01 * noise)[:, None] / expected + np.log(expected)
        ) * looks[:, None]
        likelihood = np.exp(cost.min(axis=1, keepdims=True) - cost)
        self._belief[asked] = _normalised((self._belief[asked] + 1e-7) * likelihood)
        self._believe(self._belief)
        self._match_parents()

    def _match_parents(self) -> None:
        """The parts of a cell that was just cut must add up to what it held."""
        parent, whole, doubt = self._parents
        parent = parent.astype(np.int64)
        cut = np.flatnonzero(np.bincount(parent)[parent] > 1)
        left = (whole - np.bincount(parent, self.mean)[parent] + self.mean)[cut, None]
        doubt = (doubt + np.bincount(parent, self.variance)[parent] - self.variance)[cut, None]
        doubt += 0.1 + 0.01 * left**2  # for the steps between the counts
        odds = np.exp(-((self._counts - left) ** 2) / (2 * doubt)) + _PARENT_MAY_ERR
        self._belief[cut] = _normalised(self._belief[cut] * odds)
        self._believe(self._belief)

    def refine(self, looks_so_far: float) -> None:
        """Halve the cells that hide most, as far as the looks can tell their halves apart."""
        self._note_parents()
        for _ in range(3):
            occupied = self.occupied
            room = min(looks_so_far / _LOOKS_PER_CELL, self._most_cells) - len(occupied)
            hidden = (self.mean * self._widths(cap=False))[occupied] * (
                self.cells.depth[occupied] < CUTS
            )
            if room < 1 or not hidden.any() or len(self.mean) > 4 * self._most_cells:
                return
            least = np.sort(hidden)[-int(min(room, len(hidden)))]
            chosen = occupied[hidden >= max(least, hidden.mean() / 2)]
            self._belief[chosen] = self._belief[chosen] @ self._halving
            self.cells, parent = self.cells.halved(chosen)
            self._believe(self._belief[parent])
            self._parents = self._parents[:, parent]

    def _note_parents(self) -> None:
        self._parents = np.array([np.arange(len(self.mean)), self.mean, self.variance])

    def _widths(self, *, cap: bool) -> Floats:
        """Each cell's squared diagonal."""
        extent = self.cells.grid.extent
        widths = np.einsum("df,df->d", extent, extent) + 1e-300
        return np.asarray((np.minimum(widths, len(extent.T)) if cap else widths)[self.cells.depth])


def _normalised(odds: Floats) -> Floats:
    return np.asarray(odds / (odds @ np.ones(odds.shape[1]))[:, None])


def _first_cells(census: Census, count: int) -> tuple[Cells, Floats]:
    """About `count` cells that would hold equal shares of a bell-shaped cloud."""
    cells, std = Cells(Grid.around(census)), np.where(census.std > 0, census.std, 1)
    while True:
        low = (cells.low - census.mean) / std
        shares = special.expit(1.5 * (low + cells.extent / std)) - special.expit(1.5 * low)
        share = np.where(census.std > 0, shares, 1).prod(axis=1)
        chosen = np.flatnonzero((share > 2 / count) & (cells.depth < CUTS))
        if not len(chosen):
            return cells, census.count * share
        cells = cells.halved(chosen)[0]


@functools.cache
def _count_steps(octaves: int) -> tuple[Floats, Floats]:
    """The counts that a belief spans, and the chance of each for a half, given the whole's."""
    counts = np.unique(np.r_[0, np.rint(2 ** np.arange(0, octaves + 0.1, 0.25))])
    share = np.linspace(0, 1, 17)
    odds = _EVEN * (share * (1 - share)) ** 7 / ((share * (1 - share)) ** 7).sum()
    odds += (1 - _EVEN - _ONE_SIDED) / len(share)
    odds[[0, -1]] += _ONE_SIDED / 2
    mean = counts[:, None, None] * share[:, None]
    deviation = np.sqrt(mean * (1 - share[:, None])) + 0.04 * mean + 1e-9
    below = special.ndtr(((counts[1:] + counts[:-1]) / 2 - mean) / deviation)
    below[
        np.arange(len(counts))[:, None, None] + 0 * share[:, None] <= np.arange(len(counts) - 1)
    ] = 1
    return counts, np.einsum("s,wsh->wh", odds, np.diff(below, prepend=0, append=1))
