"""Assign points to centroids and add them up per device and cluster.

`plain` defines the result. The compiled forms return the same bits, so that a result depends on
neither the form that ran, the processor, nor the calls that came before.
"""

from collections.abc import Callable
from functools import cached_property
from importlib.util import find_spec

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.kernels import plain
from common.kmeans.local_sums import LocalSums, add_rows

# Loading numba costs 65 MB and half a second. Up to this many points × clusters × features it
# does not pay: a node waits for the air anyway, while a simulator waits for nothing else.
_PLAIN_WORK_OF_ONE_DEVICE = 1_000_000
_PLAIN_WORK_OF_MANY_DEVICES = 10_000
_MAX_BOX_FEATURES = 4  # boxes rule out too few centroids in more dimensions
_HAS_NUMBA = find_spec("numba") is not None  # a light node has none


class PointSet:
    """Points (points, features) of one or more devices, prepared once for many steps."""

    def __init__(
        self, points: Floats, device: Ints, *, in_order: bool | None = None, at_a_node: bool = False
    ) -> None:
        """`in_order` is for the server's own points: whether neighbours lie next to each other."""
        points, device = np.asarray(points, np.float64), np.asarray(device, np.int64)
        is_sorted = (device[1:] >= device[:-1]).all()
        self._order = slice(None) if is_sorted else np.argsort(device, kind="stable")
        self.points, self.device = np.ascontiguousarray(points[self._order]), device[self._order]
        self._starts = np.append(np.flatnonzero(np.diff(self.device, prepend=-1)), len(device))
        self._devices, self._in_order = self.device[self._starts[:-1]], bool(in_order)
        many = (len(self._devices) > 1 and not at_a_node) or in_order is not None
        self._plain_work = _PLAIN_WORK_OF_MANY_DEVICES if many else _PLAIN_WORK_OF_ONE_DEVICE

    def labels(self, centroids: Floats) -> Ints:
        """Each point's nearest centroid, in the order given; the first of equals."""
        labels = np.empty(len(self.points), np.int64)
        labels[self._order] = self.nearest(self._checked(centroids))[0]
        return labels

    def sums(self, centroids: Floats, *, utility: bool = False) -> LocalSums:
        centroids = self._checked(centroids)
        labels, gaps = self.nearest(centroids, with_gaps=utility and len(centroids) > 1)
        if self._stays_plain(centroids):
            return plain.add_up(self.points, self.device, centroids, labels, gaps)
        from common.kmeans.kernels.adding import add_up

        return add_up(self.points, self._devices, self._starts, centroids, labels, gaps)

    def add_rows(self, values: Floats, labels: Ints, centroids: Floats) -> Floats:
        """Add contiguous `values`, (rows, columns), by their `labels` among these centroids."""
        if self._stays_plain(centroids):
            return add_rows(values, labels, len(centroids))
        from common.kmeans.kernels.adding import add_by_label

        return add_by_label(values, labels, len(centroids))

    def _checked(self, centroids: Floats) -> Floats:
        # Compiled code checks no index.
        if centroids.shape[1:] != self.points.shape[1:] or not len(centroids):
            raise ValueError(f"Centroids {centroids.shape} do not fit points {self.points.shape}.")
        return np.ascontiguousarray(centroids, np.float64)

    def _stays_plain(self, centroids: Floats) -> bool:
        return self.points.size * len(centroids) <= self._plain_work or not _HAS_NUMBA

    def nearest(self, centroids: Floats, with_gaps: bool = False) -> tuple[Ints, Floats]:
        """As `plain.nearest`, in the order of the devices. `centroids` must be contiguous."""
        if self._stays_plain(centroids):
            return plain.nearest(self.points, centroids, with_gaps)
        count = len(self.points)
        found = np.empty(count, np.int64), np.empty(count if with_gaps else 0)
        self._compiled_nearest(centroids, with_gaps, found)
        return found

    @cached_property
    def _compiled_nearest(self) -> Callable[..., None]:
        from common.kmeans.kernels.box_search import box_search
        from common.kmeans.kernels.product_search import product_search

        if self.points.shape[1] <= _MAX_BOX_FEATURES:
            return box_search(self.points, self._in_order)
        return product_search(self.points)
