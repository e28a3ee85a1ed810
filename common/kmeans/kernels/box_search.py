"""Nearest centroids in few dimensions.

The points are sorted once into blocks of neighbours. A centroid is skipped for a whole block when
the nearest spot of the block's bounding box is farther from it than the farthest spot is from
another centroid. Rounding is monotonic, and bounds and distances are added in the same order, so
the bounds hold for the rounded distances too and need no safety margin.
"""

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.kernels.compiler import Kernel, Nearest, Search, run

_BLOCK = 64
_LANES = 32  # loops over a multiple of this run in vector instructions to their end
_LARGEST_BITS = 2**63 - 1


def box_search(points: Floats, in_order: bool) -> Search:
    order = np.arange(len(points)) if in_order else _neighbours_together(points)
    members = np.append(order, order[-1:].repeat(-len(order) % _BLOCK)).reshape(-1, _BLOCK)
    blocks = np.ascontiguousarray(points[members].transpose(0, 2, 1))
    boxes = np.stack([blocks.min(axis=2), blocks.max(axis=2)], axis=2)

    def search(centroids: Floats, with_gaps: bool, found: Nearest) -> None:
        run(_kernel, (points.shape[1], with_gaps), (blocks, boxes, members, centroids), found)

    return search


def _neighbours_together(points: Floats) -> Ints:
    """The order of a k-d tree's leaves, each but the last of `_BLOCK` points."""
    order, columns = np.arange(len(points), dtype=np.int64), points.T.copy()
    pending = [(0, len(points))]
    while pending:
        first, end = pending.pop()
        if end - first > _BLOCK:
            part = columns[:, first:end]
            half = (end - first + _BLOCK - 1) // _BLOCK // 2 * _BLOCK
            split = part[(part.max(axis=1) - part.min(axis=1)).argmax()].argpartition(half)
            part[:], order[first:end] = part.take(split, axis=1), order[first:end][split]
            pending += [(first, first + half), (first + half, end)]
    return order


def _kernel(features: int, with_gaps: bool) -> Kernel:
    def search_boxes(
        blocks: Floats, boxes: Floats, members: Ints, centroids: Floats, labels: Ints, gaps: Floats
    ) -> None:
        clusters = len(centroids)
        padded = (clusters + _LANES - 1) // _LANES * _LANES
        columns = np.full((features, padded), np.inf)
        for c in range(clusters):
            for f in range(features):
                columns[f, c] = centroids[c, f]
        near, far = np.empty(padded), np.empty(padded)
        # Floats that are not negative sort as their bits do, and an integer minimum vectorises.
        near_bits, far_bits = near.view(np.int64), far.view(np.int64)
        best, second, winner = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK, np.int64)
        for b in range(len(blocks)):
            for c in range(padded):
                least, most = 0.0, 0.0
                for f in range(features):
                    below, above = boxes[b, f, 0] - columns[f, c], columns[f, c] - boxes[b, f, 1]
                    outside, across = max(max(below, above), 0.0), min(below, above)
                    least += outside * outside
                    most += across * across
                near[c], far[c] = least, most
            reach = _LARGEST_BITS
            for c in range(padded):
                reach = min(reach, far_bits[c])
            if with_gaps:  # reach far enough for two centroids
                closest, reach = reach, _LARGEST_BITS
                for c in range(padded):
                    reach = min(reach, far_bits[c] if far_bits[c] > closest else _LARGEST_BITS)

            for i in range(_BLOCK):
                best[i], second[i], winner[i] = np.inf, np.inf, 0
            for c in range(clusters):
                if near_bits[c] <= reach:
                    for i in range(_BLOCK):
                        distance = 0.0
                        for f in range(features):
                            offset = blocks[b, f, i] - centroids[c, f]
                            distance += offset * offset
                        if with_gaps:
                            second[i] = min(second[i], max(best[i], distance))
                        winner[i] = c if distance < best[i] else winner[i]
                        best[i] = min(best[i], distance)
            for i in range(_BLOCK):
                point = np.uint64(members[b, i])
                labels[point] = winner[i]
                if with_gaps:
                    gaps[point] = second[i] - best[i]

    return search_boxes
