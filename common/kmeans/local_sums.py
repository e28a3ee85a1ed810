"""What a k-means step needs from each device's points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.arrays import Bools, Floats, Ints

_FEW_FEATURES = 4  # numpy broadcasts slowly along so short an axis


def add_rows(values: Floats, group: Ints, groups: int) -> Floats:
    """Add the rows of `values`, (rows,) or (rows, features), by `group`, in their order."""
    if values.ndim == 1:
        return np.bincount(group, values, groups).astype(np.float64, copy=False)
    features = values.shape[1]
    if features > _FEW_FEATURES:
        cell = (group[:, None] * features + np.arange(features)).ravel()
        return add_rows(values.ravel(), cell, groups * features).reshape(groups, features)
    sums = np.empty((groups, features))
    for feature in range(features):
        sums[:, feature] = np.bincount(group, values[:, feature], groups)
    return sums


@dataclass(frozen=True)
class Totals:
    """The exact sums over all devices, per cluster."""

    size: Floats  # (clusters,)
    pull: Floats  # (clusters, features) Σ (point - centroid)
    sse: Floats  # (clusters, features) Σ (point - centroid)²
    utility: Floats  # (clusters,) the SSE that removing the centroid would add

    def loss(self, scale: Floats) -> float:
        """The SSE to each cluster's own mean, with each feature multiplied by `scale`."""
        to_means = self.sse - self.pull**2 / np.maximum(self.size, 1)[:, None]
        return max(float(to_means.sum(axis=0) @ scale**2), 0.0)


class LocalSums(NamedTuple):
    """One row for each (device, cluster) pair that holds points, sorted by device, then cluster.

    The columns are those of `Totals`.
    """

    device: Ints
    cluster: Ints
    size: Floats
    pull: Floats
    sse: Floats
    utility: Floats  # zeros unless asked for, and where there is only one cluster

    def totals(self, clusters: int) -> Totals:
        _, cluster, *columns = self
        return Totals(*[add_rows(column, cluster, clusters) for column in columns])

    def inertia(self, scale: Floats) -> float:
        """The SSE to the centroids, with each feature multiplied by `scale`."""
        return float((self.sse @ scale**2).sum())

    def select(self, rows: Ints) -> "LocalSums":
        return LocalSums._make(column[rows] for column in self)

    def only(self, present: Bools | None) -> "LocalSums":
        """Of the devices that are present."""
        if present is None or present.all():
            return self
        return self.select(np.flatnonzero(present[self.device]))

    def with_empty_pairs(self, devices: int, clusters: int) -> "LocalSums":
        """Add a row of zeros for each pair that holds no point."""
        every_pair = np.divmod(np.arange(devices * clusters), clusters)
        device, cluster, *columns = self
        padded = [np.zeros((devices * clusters, *column.shape[1:])) for column in columns]
        for dense, column in zip(padded, columns, strict=True):
            dense[device * clusters + cluster] = column
        return LocalSums(*every_pair, *padded)
