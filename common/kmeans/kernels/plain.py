"""The step in plain numpy: what small problems use, and what the compiled forms must equal."""

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.local_sums import LocalSums, add_rows

_CHUNK_VALUES = 2**15
_MOST_OFFSETS = 2**22  # held at once, or a light node's step would take thrice its points' memory


def nearest(points: Floats, centroids: Floats, with_gaps: bool) -> tuple[Ints, Floats]:
    """Each point's nearest centroid, and how much farther the next is, in squared distance.

    Squares are added feature by feature, and the first of equals wins. The gaps are an empty
    array unless asked for, which takes two centroids or more.
    """
    labels = np.empty(len(points), np.int64)
    gaps = np.empty(len(points) if with_gaps else 0)
    step = max(_CHUNK_VALUES // centroids.size, 1)
    for first in range(0, len(points), step):
        chunk = slice(first, first + step)
        squares = np.subtract(points[chunk].T[:, None, :], centroids.T[:, :, None], order="C")
        squares *= squares
        distances = squares[0]  # (clusters, points)
        for of_feature in squares[1:]:
            distances += of_feature
        labels[chunk] = distances.argmin(axis=0)
        if with_gaps:
            best = distances.min(axis=0)
            distances[labels[chunk], np.arange(len(best))] = np.inf
            gaps[chunk] = distances.min(axis=0) - best
    return labels, gaps


def add_up(
    points: Floats, device: Ints, centroids: Floats, labels: Ints, gaps: Floats
) -> LocalSums:
    """Add each (device, cluster) pair's points, in their order."""
    pairs, row = np.unique(device * len(centroids) + labels, return_inverse=True)
    pull, sse = np.empty((2, len(pairs), points.shape[1]))
    step = max(_MOST_OFFSETS // (len(points) + 1), 1)
    for features in (slice(first, first + step) for first in range(0, points.shape[1], step)):
        offsets = points[:, features] - centroids[labels, features]
        pull[:, features] = add_rows(offsets, row, len(pairs))
        sse[:, features] = add_rows(offsets**2, row, len(pairs))
    device, cluster = np.divmod(pairs, len(centroids))
    utility = add_rows(gaps, row, len(pairs)) if len(gaps) else np.zeros(len(pairs))
    return LocalSums(device, cluster, np.bincount(row).astype(np.float64), pull, sse, utility)
