"""Cells of the feature space, and a device's count in each.

A box is halved again and again, each time across its widest feature. A point's *code* says on
which side of each cut it lies, so a cell is a run of codes. A cell is named by its first code plus
half its length: the lowest bit that is set then gives its size.
"""

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.census import Census

CUTS = 60


class Grid:
    def __init__(self, box: Floats) -> None:
        """`box` is (2, features): its lowest corner, and its extent."""
        self.box = box
        extents, self.feature_cut = [box[1].copy()], np.empty(CUTS, np.int64)
        for depth in range(CUTS):
            self.feature_cut[depth] = feature = extents[-1].argmax()
            extents.append(extents[-1].copy())
            extents[-1][feature] /= 2
        self.extent = np.array(extents)  # (depths, features)

    @classmethod
    def around(cls, census: Census) -> "Grid":
        """No point lies over √N deviations out. A third of the way in, the mean is near no cut."""
        extent = 3 * np.sqrt(census.count) * census.std
        return cls(np.array([census.mean - extent / 3, extent]))

    def codes(self, points: Floats) -> Ints:
        codes = np.zeros(len(points), np.int64)
        byte_bits = (np.arange(256)[:, None] >> np.arange(8)) & 1
        for feature in np.unique(self.feature_cut).tolist():
            worth = 2 << (CUTS - 1 - np.flatnonzero(self.feature_cut == feature)[::-1])
            low, extent = self.box[:, feature]
            share = (np.clip(points[:, feature], low, low + extent) - low) / (extent or 1)
            place = np.minimum((share * 2.0 ** len(worth)).astype(np.int64), 2 ** len(worth) - 1)
            for bit in range(0, len(worth), 8):
                part = worth[bit : bit + 8]
                codes += (byte_bits[:, : len(part)] @ part).take((place >> bit) & 255)
        return codes


class Cells:
    """Cells that tile the box, in the order of their codes."""

    def __init__(self, grid: Grid, names: Ints | None = None, low: Floats | None = None) -> None:
        self.grid = grid
        self.names = np.array([1 << CUTS]) if names is None else names
        self.low = grid.box[:1].copy() if low is None else low  # (cells, features)
        self.depth: Ints = CUTS + 1 - np.frexp(self.names & -self.names)[1].astype(np.int64)

    @property
    def extent(self) -> Floats:
        return self.grid.extent.take(self.depth, axis=0)

    def halved(self, chosen: Ints) -> tuple["Cells", Ints]:
        """With the `chosen` cells, in rising order, cut in two. Also gives each cell's parent."""
        parent = np.sort(np.concatenate([np.arange(len(self.names)), chosen]))
        names, low, upper = (
            self.names[parent],
            self.low[parent],
            chosen + np.arange(len(chosen)) + 1,
        )
        quarter = (names[upper] & -names[upper]) >> 1
        names[upper - 1] -= quarter
        names[upper] += quarter
        feature = self.grid.feature_cut[self.depth[chosen]]
        low[upper, feature] += self.grid.extent[self.depth[chosen] + 1, feature]
        return Cells(self.grid, names, low), parent


class CodedPoints:
    """The points of one device or of many, ready to be counted."""

    def __init__(self, grid: Grid, points: Floats, device: Ints) -> None:
        self.box, codes = grid.box, grid.codes(points)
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
