"""The best digital ways to the same clustering, really run on the data.

Each is a ladder of rising effort. All are treated kindly: an ideal entropy coder, no headers, no
losses, one pilot from each device that sends, and the search that the air's own server uses.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from common.arrays import Floats, Ints
from common.kmeans.adaptive.survey.breathing import Cloud
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import add_rows

_GROWTH = 1.3  # of what is sent, from rung to rung
_FIRST_BREATHS, _BREATHS = 20, 6  # each rung's search goes on from the last one's
_SEARCHED_FEATURES = 24
_BLURS = (0.16, 0.01, 1e-4)  # the variance that rounding adds, over that within the clusters
_SAMPLE = 2**19  # values from which an entropy or the main axes are judged
_MOST_WORK = 4e6  # values that one ladder may search, over all its rungs


@dataclass(frozen=True)
class Rung:
    """What a way has cost so far, and what it has found."""

    numbers: int
    bits: float
    senders: int
    broadcast_numbers: int
    inertia: float


class Problem:
    """The points are in the run's own units, about their mean."""

    def __init__(self, points: Floats, device: Ints, clusters: int, seed: int) -> None:
        self.points, self.device, self.clusters, self.seed = points, device, clusters, seed
        self.prepared = PointSet(points, 0 * device, in_order=False)
        self.sample = points[:: 1 + points.size // _SAMPLE]

    @cached_property
    def axes(self) -> Floats:
        """A wide table is searched along its main axes, and its means are then taken in full."""
        if (features := self.points.shape[1]) <= 2 * _SEARCHED_FEATURES:
            return np.eye(features)
        return np.linalg.svd(self.sample, full_matrices=False)[2][:_SEARCHED_FEATURES].T

    @cached_property
    def on_axes(self) -> Floats:
        return self.points @ self.axes


class Server:
    """Of one way, at one bit depth: places are rounded to `step`."""

    def __init__(self, problem: Problem, step: float, units: Floats) -> None:
        """`units` brings a feature back to the data's own."""
        self.problem, self._step, self._units = problem, step, units
        self.rng, self.work = np.random.default_rng(problem.seed), 0.0
        self.centroids: Floats = problem.points[:0]
        self._place_bits = _entropy(np.rint(problem.sample / step))

    def rounded(self, places: Floats, sizes: Floats | float = 1.0) -> Floats:
        """With a dither that both ends know, so without bias. A mean of many is rounded finer."""
        step = self._step / np.sqrt(np.reshape(sizes, (-1, 1)))
        return np.asarray(places + step * self.rng.uniform(-0.5, 0.5, places.shape))

    def bits(self, device: Ints, sizes: Floats | None = None) -> float:
        """Of one place for each entry, and its size. The order of a device's places is no news."""
        devices_with = np.bincount(np.bincount(device))[:0:-1].cumsum()[::-1]  # at least n places
        earlier = np.arange(len(devices_with))
        each = np.logaddexp2(self._place_bits, np.log2(earlier + 1e-300)) - np.log2(earlier + 1)
        bits = float(devices_with @ each)
        if sizes is not None:
            bits += (1 + self.problem.points.shape[1] / 2) * np.log2(sizes).sum() + len(sizes)
        return max(float(bits), 1.0)

    def cluster(self, places: Floats, weights: Floats) -> float:
        """Returns the inertia of all the points, which the server itself cannot know."""
        clusters, axes, is_first = self.problem.clusters, self.problem.axes, not len(self.centroids)
        start = (
            places[self.rng.integers(len(places), size=clusters)] if is_first else self.centroids
        )
        cloud = Cloud(places @ axes, weights, in_order=False)
        depths = np.geomspace(max(clusters / 4, 1), 0.9, _FIRST_BREATHS if is_first else _BREATHS)
        fit = cloud.breathe(
            cloud.lloyd(start @ axes, 3), np.ceil(depths).astype(int).tolist(), self.rng
        )
        fit = cloud.lloyd(fit.centroids, 15)
        self.centroids = fit.centroids
        if len(axes) > axes.shape[1]:
            shares = (np.arange(clusters)[:, None] == fit.labels) * weights
            self.centroids = shares @ places / shares.sum(axis=1, keepdims=True).clip(1e-9)
        self.work += 5 * cloud.points.size + places.size / 4 + self.problem.points.size / 20
        return self.problem.prepared.sums(self.centroids).inertia(self._units)


def _entropy(levels: Floats) -> float:
    """Bits for a row, with each feature coded on its own."""
    is_first = np.diff(np.sort(levels.T, axis=1), prepend=-np.inf) > 0
    counts = np.diff(np.flatnonzero(is_first), append=levels.size)
    return float(special.entr(counts / len(levels)).sum() / math.log(2))


def _means(points: Floats, group: Ints) -> tuple[Floats, Floats]:
    size = np.bincount(group).astype(np.float64)
    shares = sparse.csr_array((1 / size[group], (group, np.arange(len(group)))))
    return shares @ points, size


def _finer_and_finer(problem: Problem, group: Ints) -> Iterator[Ints]:
    """Each time, the widest third of the groups are cut across their widest axis."""
    points = problem.on_axes
    while True:
        group = np.unique(group, return_inverse=True)[1]
        means, size = _means(points, group)
        sse = add_rows((points - means[group]) ** 2, group, len(size))
        axis, width = sse.argmax(axis=1)[group], sse.sum(axis=1)
        divisible = width > 1e-12 * points.var(axis=0).sum()
        if len(size) >= problem.clusters or not divisible.any():
            yield group
        if not divisible.any():
            return
        wide = width >= np.quantile(width[divisible], 2 - _GROWTH)
        group = 2 * group + (
            wide[group] & (points[np.arange(len(points)), axis] > means[group, axis])
        )


def sparse_sums(server: Server) -> Iterator[Rung]:
    """Each round, a device sends the index, size, sum and spread of each cell where it has points.

    The server cuts the widest cells for the next round.
    """
    problem, numbers, bits, told = server.problem, 0, 0.0, 0
    for cell in _finer_and_finer(problem, 0 * problem.device):
        means, size = _means(problem.points, cell)
        pairs, held = np.unique(problem.device * len(size) + cell, return_counts=True)
        numbers += len(pairs) * (3 + means.shape[1])
        bits += server.bits(pairs // len(size), held.astype(float))
        told += len(size) // 2  # an axis and a place for each cut
        inertia = server.cluster(server.rounded(means, size), size)
        yield Rung(numbers, bits, len(np.unique(problem.device)), told, inertia)


def one_shot(server: Server) -> Iterator[Rung]:
    """Each device sends weighted centroids of its own points, once: more where they lie wide."""
    problem = server.problem
    for group in _finer_and_finer(problem, problem.device):
        means, size = _means(problem.points, group)
        owner = problem.device[np.unique(group, return_index=True)[1]]
        inertia = server.cluster(server.rounded(means, size), size)
        yield Rung(means.size + len(size), server.bits(owner, size), len(set(owner)), 0, inertia)


def sampling(server: Server, by_importance: bool = True) -> Iterator[Rung]:
    """A sample of the points, and at last all. Each stage raises their chances; none goes twice.

    `by_importance`, the server tells its centroids, and far points are likelier sent.
    """
    problem, told = server.problem, 0
    count, places = len(problem.points), problem.points.copy()
    draw, sent = server.rng.random(count), np.zeros(count, bool)
    wanted, worth, chance = 4.0 * problem.clusters + 10, np.ones(count), np.zeros(count)
    asked = 0.0  # the sample's size when the worths were last told
    while not sent.all():
        low, high = 0.0, 1 / worth.min()
        for _ in range(25):
            middle = math.sqrt(low * high) or high / 1e9
            is_small = np.clip(middle * worth, chance, 1).sum() < wanted
            low, high = (middle, high) if is_small else (low, middle)
        chance = np.clip(high * worth * (1 + 1e-9), chance, 1)
        new, sent = (draw < chance) & ~sent, draw < chance
        places[new], owner = server.rounded(places[new]), problem.device[sent]
        if sent.any():
            inertia = server.cluster(places[sent], 1 / chance[sent])
            yield Rung(places[sent].size, server.bits(owner), len(set(owner)), told, inertia)
        wanted *= _GROWTH
        if by_importance and sent.any() and wanted > 2 * asked:
            worth, asked = _importance(server, sent / chance), wanted
            told += server.centroids.size + problem.clusters


def _importance(server: Server, weight: Floats) -> Floats:
    """Of each point. `weight` is how many points each one that was sent stands for."""
    problem = server.problem
    label = problem.prepared.labels(server.centroids)
    offsets = problem.on_axes - (server.centroids @ problem.axes)[label]
    distance = np.einsum("pf,pf->p", offsets, offsets)
    sse, size = (np.bincount(label, x, problem.clusters) for x in (weight * distance, weight))
    usual = (sse / size.clip(1))[label] + 1e-6 * distance.mean() + 1e-30
    return np.asarray(np.sqrt(distance + usual))


def raw_points(server: Server) -> Iterator[Rung]:
    return sampling(server, by_importance=False)


Way = Callable[[Server], Iterator[Rung]]
WAYS: dict[str, Way] = {way.__name__: way for way in (sparse_sums, one_shot, raw_points, sampling)}


def least_effort(way: Way, problem: Problem, goal: float, units: Floats) -> Rung:
    """The rung with the fewest bits that reaches the goal, at any depth; or else the best one."""
    variance = max(goal / float(units @ units) / len(problem.points), 1e-24)  # of one feature
    tried: list[Rung] = []
    work = 0.0
    for blur in _BLURS:
        server = Server(problem, math.sqrt(12 * blur * variance), units)
        least = min((rung.bits for rung in tried if rung.inertia <= goal), default=math.inf)
        for rung in way(server):
            tried.append(rung)
            if rung.inertia <= goal or rung.bits > least or work + server.work > _MOST_WORK:
                break
        if (work := work + server.work) > _MOST_WORK or least < math.inf:
            break
    return min(tried, key=lambda rung: (max(rung.inertia, goal), rung.bits))
