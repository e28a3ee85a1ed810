"""Nearest centroids in many dimensions.

One float32 matrix product scores every centroid c for every point x with |c|² - 2·x·c, which is
the squared distance less |x|². Its rounding error is bounded. Where the best scores lie closer
together than that bound, float64 distances decide.
"""

import math

import numpy as np
from numpy.typing import NDArray

from common.arrays import Floats, Ints
from common.kmeans.kernels.compiler import Kernel, Nearest, Search, run
from common.kmeans.kernels.lanes import WIDTH, filled, if_less, load, multiply_add, prefetch, store

Singles = NDArray[np.float32]

_TILE = 4  # centroids that are scored at once
_CHUNK = 128 * WIDTH  # points that are prepared at once
_SAMPLE = 1024
_FAR_SQUARED = 1e30  # beyond this a centroid's score could overflow float32


def product_search(points: Floats) -> Search:
    count, features = points.shape
    # Centred and scaled into ±1, points keep their digits in float32 wherever they lie.
    centre = np.median(points[:: max(count // _SAMPLE, 1)], axis=0)
    extent = np.abs([points.min(axis=0), points.max(axis=0)] - centre).max()
    scale = 1 / max(float(extent), 1e-140)
    # A score is off by less than `error`·(|x|² + |c|²), with a factor of two to spare.
    error = (features + 8) * 2.0**-22
    underflow = 1e-30 + (1e-159 * scale) ** 2  # of float32, and of the distances
    blocks = _aligned_zeros((math.ceil(count / WIDTH), features, WIDTH))
    point_slack = np.empty(count)
    for first in range(0, count, _CHUNK):
        rows = slice(first, first + _CHUNK)
        scaled = (points[rows] - centre) * scale
        point_slack[rows] = 2 * error * (scaled**2).sum(axis=1) + underflow
        padded = np.pad(scaled, ((0, -len(scaled) % WIDTH), (0, 0))).reshape(-1, WIDTH, features)
        blocks[first // WIDTH :][: len(padded)] = padded.transpose(0, 2, 1)

    def search(centroids: Floats, with_gaps: bool, found: Nearest) -> None:
        with np.errstate(over="ignore"):
            scaled = (centroids - centre) * scale
            norms = (scaled**2).sum(axis=1)
        far = norms > _FAR_SQUARED
        scaled[far], norms[far] = 0.0, _FAR_SQUARED / 2
        # The weights give a lower bound of each score, and the truth is at most `slack` above it.
        slack = np.where(far, np.inf, 2 * error * norms)
        weights = np.zeros((math.ceil(len(norms) / _TILE) * _TILE, features + 1), np.float32)
        weights[: len(norms)] = np.column_stack([-2 * scaled, (1 - error) * norms])
        weights[len(norms) :, -1] = np.inf
        tiles = weights.reshape(-1, _TILE, features + 1).transpose(0, 2, 1).copy()
        reads = blocks, tiles, points, point_slack, centroids, slack
        run(_kernel, (WIDTH, with_gaps), reads, found)

    return search


def _aligned_zeros(shape: tuple[int, ...]) -> Singles:
    """Starting on a cache line, so that no vector straddles two."""
    spare = np.zeros(math.prod(shape) + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def _kernel(width: int, with_gaps: bool) -> Kernel:
    def search_products(
        blocks: Singles,
        tiles: Singles,  # (tiles, features + 1, `_TILE`); the last row is the constant term
        points: Floats,
        point_slack: Floats,
        centroids: Floats,
        slack: Floats,
        labels: Ints,
        gaps: Floats,
    ) -> None:
        features = points.shape[1]

        def distance(point: int, c: int) -> float:
            total = 0.0
            for f in range(features):
                offset = points[point, f] - centroids[c, f]
                total += offset * offset
            return total

        scores = np.empty((len(tiles) * _TILE, width), np.float32)
        ranking = np.empty((5, width), np.float32)
        for b in range(len(blocks)):
            best = second = third = filled(np.inf)
            winner = runner_up = filled(0)
            for t in range(len(tiles)):
                # Memory is slow: fetch the next 64-byte lines ahead, a share with each tile.
                for line in range(t, features * width // 16, len(tiles)):
                    prefetch(blocks, (b + 1) * features * width + 16 * line)
                if with_gaps:
                    for line in range(t, features * width // 8, len(tiles)):
                        prefetch(points, b * features * width + 8 * line)
                s0, s1 = filled(tiles[t, features, 0]), filled(tiles[t, features, 1])
                s2, s3 = filled(tiles[t, features, 2]), filled(tiles[t, features, 3])
                for f in range(features):
                    x = load(blocks, (b * features + f) * width)
                    s0 = multiply_add(x, filled(tiles[t, f, 0]), s0)
                    s1 = multiply_add(x, filled(tiles[t, f, 1]), s1)
                    s2 = multiply_add(x, filled(tiles[t, f, 2]), s2)
                    s3 = multiply_add(x, filled(tiles[t, f, 3]), s3)
                tile = (s0, s1, s2, s3)
                for place in range(_TILE):
                    score, c = tile[place], t * _TILE + place
                    store(scores, c * width, score)
                    beaten = if_less(score, best, best, score)
                    if with_gaps:
                        dropped = if_less(beaten, second, second, beaten)
                        third = if_less(dropped, third, dropped, third)
                        loser = if_less(score, best, winner, filled(c))
                        runner_up = if_less(beaten, second, loser, runner_up)
                    second = if_less(beaten, second, beaten, second)
                    winner = if_less(score, best, filled(c), winner)
                    best = if_less(score, best, score, best)
            for row, lanes in enumerate((best, second, third, winner, runner_up)):
                store(ranking, row * width, lanes)

            for i in range(min(width, len(points) - b * width)):
                point, label, rival = b * width + i, int(ranking[3, i]), int(ranking[4, i])
                reach = ranking[0, i] + slack[label] + point_slack[point]
                settled = ranking[1, i] > reach
                if with_gaps:
                    reach = max(reach, ranking[1, i] + slack[rival] + point_slack[point])
                    settled = settled and ranking[2, i] > reach
                if not settled:
                    least, next_least = np.inf, np.inf
                    for c in range(len(centroids)):
                        if scores[c, i] <= reach:
                            exact = distance(point, c)
                            if exact < least:
                                label, rival, least, next_least = c, label, exact, least
                            elif exact < next_least:
                                rival, next_least = c, exact
                labels[point] = label
                if with_gaps:
                    least, next_least = 0.0, 0.0
                    for f in range(features):  # two sums in one loop wait for each other less
                        least += (points[point, f] - centroids[label, f]) ** 2
                        next_least += (points[point, f] - centroids[rival, f]) ** 2
                    gaps[point] = next_least - least

    return search_products
