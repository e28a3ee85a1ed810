"""Nearest centroids in many dimensions.

One float32 matrix product scores every centroid c for every point x with |c|² - 2·x·c, which is
the squared distance less |x|². Its rounding error is bounded. Where the best scores lie closer
together than that bound, float64 distances decide.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from common.arrays import Floats, Ints
from common.kernels.compiler import INTEGER, Kernel, compiled, reads, writes

Singles = NDArray[np.float32]

_CHUNK = 512  # points per product, so that their scores stay in the processor's cache
_SAMPLE = 1024
_FAR_SQUARED = 1e30  # beyond this a centroid's score could overflow float32


class ProductSearch:
    def __init__(self, points: Floats) -> None:
        count, features = points.shape
        self._points = points
        # Centred and scaled into ±1, points keep their digits in float32 wherever they lie.
        self._centre = np.median(points[:: max(count // _SAMPLE, 1)], axis=0)
        extent = np.abs([points.min(axis=0), points.max(axis=0)] - self._centre).max()
        self._scale = 1 / max(float(extent), 1e-140)
        # A score is off by less than `error`·(|x|² + |c|²), with a factor of two to spare.
        self._error = (features + 8) * 2.0**-22
        underflow = 1e-30 + (1e-159 * self._scale) ** 2  # of float32, and of the distances
        self._chunks = np.ones((math.ceil(count / _CHUNK), features + 1, _CHUNK), np.float32)
        self._point_slack = np.empty(count)
        for index, chunk in enumerate(self._chunks):
            rows = slice(index * _CHUNK, (index + 1) * _CHUNK)
            scaled = (points[rows] - self._centre) * self._scale
            chunk[:features, : len(scaled)] = scaled.T
            self._point_slack[rows] = 2 * self._error * (scaled**2).sum(axis=1) + underflow

    def nearest(self, centroids: Floats, with_gaps: bool) -> tuple[Ints, Floats]:
        points, point_slack = self._points, self._point_slack
        weights, slack = self._weights(centroids)
        labels, gaps = np.empty(len(points), np.int64), np.empty(len(points) if with_gaps else 0)
        scores = np.empty((len(centroids), _CHUNK), np.float32)
        decide = _kernel(with_gaps)
        for index, chunk in enumerate(self._chunks):
            np.matmul(weights, chunk, out=scores)
            decide(scores, index * _CHUNK, points, point_slack, centroids, slack, labels, gaps)
        return labels, gaps

    def _weights(self, centroids: Floats) -> tuple[Singles, Floats]:
        """Rows that give a lower bound of each score, and how far above it the truth can be."""
        with np.errstate(over="ignore"):
            scaled = (centroids - self._centre) * self._scale
            norms = (scaled**2).sum(axis=1)
        far = norms > _FAR_SQUARED
        scaled[far], norms[far] = 0.0, _FAR_SQUARED / 2
        weights = np.column_stack([-2 * scaled, (1 - self._error) * norms]).astype(np.float32)
        return weights, np.where(far, np.inf, 2 * self._error * norms)


@cache
def _kernel(with_gaps: bool) -> Kernel:
    def decide(
        scores: Singles,
        first: int,
        points: Floats,
        point_slack: Floats,
        centroids: Floats,
        slack: Floats,
        labels: Ints,
        gaps: Floats,
    ) -> None:
        def distance(point: int, c: int) -> float:
            total = 0.0
            for f in range(points.shape[1]):
                offset = points[point, f] - centroids[c, f]
                total += offset * offset
            return total

        best, second = np.full(_CHUNK, np.inf, np.float32), np.full(_CHUNK, np.inf, np.float32)
        third = np.full(_CHUNK, np.inf, np.float32)
        winner, runner_up = np.zeros(_CHUNK, np.int32), np.zeros(_CHUNK, np.int32)
        for c in range(len(centroids)):
            for i in range(_CHUNK):
                score, lowest, next_lowest, leader = scores[c, i], best[i], second[i], winner[i]
                if with_gaps:
                    third[i] = min(third[i], max(next_lowest, score))
                    follower = np.int32(c) if score < next_lowest else runner_up[i]
                    runner_up[i] = leader if score < lowest else follower
                second[i] = min(next_lowest, max(lowest, score))
                winner[i] = np.int32(c) if score < lowest else leader
                best[i] = min(lowest, score)

        for i in range(min(_CHUNK, len(points) - first)):
            point = first + i
            reach = best[i] + slack[winner[i]] + point_slack[point]
            settled = second[i] > reach
            if with_gaps:
                reach = max(reach, second[i] + slack[runner_up[i]] + point_slack[point])
                settled = settled and third[i] > reach
            if settled:
                labels[point] = winner[i]
                if with_gaps:
                    gaps[point] = distance(point, runner_up[i]) - distance(point, winner[i])
                continue
            label, least, next_least = 0, np.inf, np.inf
            for c in range(len(centroids)):
                if scores[c, i] <= reach:
                    exact = distance(point, c)
                    next_least = min(next_least, max(least, exact))
                    if exact < least:
                        label, least = c, exact
            labels[point] = label
            if with_gaps:
                gaps[point] = next_least - least

    table, column = reads("float64", 2), reads("float64", 1)
    inputs = (reads("float32", 2), INTEGER, table, column, table, column)
    return compiled(decide, (*inputs, writes("int64", 1), writes("float64", 1)), str(with_gaps))
