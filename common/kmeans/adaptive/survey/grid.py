"""Cells of the feature space, and a device's count in each.

Each feature is squeezed into (-1, 1), evenly up to three deviations from its mean, and then as 1/z.
That cube is halved again and again, each time across the feature that is then widest. A point's
*code* says on which side of each cut it lies, so a cell is a run of codes. A cell is named by its
first code plus half its length: the lowest bit that is set then gives its size.
"""

import functools

import numpy as np

from common.arrays import Floats, Ints

CUTS = 60


class CellGrid:
    def __init__(self, frame: Floats) -> None:
        """`frame` is (2, features): the mean and the deviation."""
        self.frame, self.feature_cut = frame, np.empty(CUTS, np.int64)
        self.step = np.full((CUTS + 1, frame.shape[1]), 2.0)  # a cell's sides in the cube, by depth
        for depth in range(CUTS):
            self.feature_cut[depth] = feature = (self.step[depth] * frame[1]).argmax()
            self.step[depth + 1 :, feature] /= 2

    def codes(self, points: Floats) -> Ints:
        codes = np.zeros(len(points), np.int64)
        byte_bits = (np.arange(256)[:, None] >> np.arange(8)) & 1
        for feature in np.unique(self.feature_cut).tolist():
            worth = 2 << (CUTS - 1 - np.flatnonzero(self.feature_cut == feature)[::-1])
            offset = points[:, feature] - self.frame[0, feature]
            deviation = self.frame[1, feature] or 1
            far = np.maximum(np.abs(offset), 3 * deviation)
            share = 0.5 + offset / far * (0.5 - 0.375 * deviation / far)
            place = np.minimum((share * 2.0 ** len(worth)).astype(np.int64), 2 ** len(worth) - 1)
            for bit in range(0, len(worth), 8):
                part = worth[bit : bit + 8]
                codes += (byte_bits[:, : len(part)] @ part).take((place >> bit) & 255)
        return codes


def unsqueezed(place: Floats) -> Floats:
    """From the cube to deviations from the mean."""
    size = np.abs(place)
    return np.copysign(np.where(size <= 0.75, 4 * size, 0.75 / np.maximum(1 - size, 1e-18)), place)


class Cells:
    """Cells that tile the space, in the order of their codes."""

    def __init__(
        self, grid: CellGrid, names: Ints | None = None, low: Floats | None = None
    ) -> None:
        self.grid = grid
        self.names = np.array([1 << CUTS]) if names is None else names
        self.low = -grid.step[:1] / 2 if low is None else low  # (cells, features), in the cube
        self.depth: Ints = CUTS + 1 - np.frexp(self.names & -self.names)[1].astype(np.int64)

    @functools.cached_property
    def step(self) -> Floats:
        return self.grid.step.take(self.depth, axis=0)

    @functools.cached_property
    def places(self) -> tuple[Floats, Floats]:
        """Each cell's centre and extent among the points. The outermost really have no end."""
        middle, (mean, deviation) = self.low + self.step / 2, self.grid.frame
        centre, wide = unsqueezed(middle), self.step >= 1
        extent = self.step * np.maximum(4, centre**2 / 0.75 * (np.abs(middle) > 0.75))
        # A cell that is cut once at most tells little, and a bell curve stands in.
        centre = np.where(wide, 0.4 * centre, centre)
        extent = np.where(wide, 0.8 + 1.35 * self.step, extent)
        return mean + deviation * centre, deviation * extent

    @functools.cached_property
    def widths(self) -> Floats:
        """Each cell's squared diagonal."""
        return np.asarray(np.einsum("cf,cf->c", self.places[1], self.places[1]))

    def halved(self, chosen: Ints) -> tuple["Cells", Ints]:
        """With the `chosen` cells, in rising order, cut in two. Also gives each cell's parent."""
        parent = np.sort(np.concatenate([np.arange(len(self.names)), chosen]))
        names = self.names[parent]
        low = self.low[parent]
        upper = chosen + np.arange(len(chosen)) + 1
        quarter = (names[upper] & -names[upper]) >> 1
        names[upper - 1] -= quarter
        names[upper] += quarter
        feature = self.grid.feature_cut[self.depth[chosen]]
        low[upper, feature] += self.grid.step[self.depth[chosen] + 1, feature]
        cells, halves = Cells(self.grid, names, low), np.concatenate([upper - 1, upper])
        centre, extent = (each.take(parent, axis=0) for each in self.places)  # most are uncut
        centre[halves], extent[halves] = Cells(self.grid, names[halves], low[halves]).places
        cells.places = centre, extent
        return cells, parent


class CodedPoints:
    """The points of one device or of many, ready to be counted."""

    def __init__(self, grid: CellGrid, points: Floats, device: Ints) -> None:
        self.frame, codes = grid.frame, grid.codes(points)
        order = np.argsort(codes)
        order = order[np.argsort(device[order], kind="stable")]
        self._codes, self._device = codes[order], device[order]

    def counts(self, names: Ints) -> tuple[Ints, Ints, Ints]:
        """For each device and each of these cells in which it has points: device, cell, count."""
        half = names & -names
        place = np.searchsorted(
            np.stack([names - half, names + half], 1).ravel(), self._codes, "right"
        )
        first = np.flatnonzero(np.diff(place + (self._device << 32), prepend=-1))
        count, inside = np.diff(first, append=len(place)), place[first] & 1 == 1
        return self._device[first[inside]], place[first[inside]] >> 1, count[inside]
