"""What the server believes of each cluster, smoothed over rounds, and the scales that follow."""

import numpy as np

from common.arrays import Floats, Ints
from common.jobs.census import Census
from common.kmeans.adaptive.survey.polish import Polish

# How many looks the past counts for: at the start, beside a move, and at rest.
_FIRST_MEMORY, _STIRRED_MEMORY, _RESTING_MEMORY = 1.0, 3.0, 30.0
# Scales have floors, as shares of an average cluster's SSE, so that a belief of 0 can recover.
_SSE_FLOOR, _UTILITY_FLOOR = 0.02, 0.1
_TINY = 1e-24  # of the data's variance
_SMALLEST = 1e-300
# No device's pull can exceed √(size·SSE), nor half of that once the centroid is at rest.
_PULL_RANGE = 0.8
_EXCESS_RANGE = 0.25  # of the inertia


class Beliefs:
    """`size`, `utility` and `sse` are views of `values`, which is in the payload's order."""

    def __init__(self, census: Census, centroids: Floats, haste: float) -> None:
        """`haste`, from 1 up, shortens the memory."""
        clusters, features = centroids.shape
        self._haste = haste
        self._census, self._shape = census, (clusters, features)
        self._tiny = max(_TINY * census.spread**2, _SMALLEST)
        shape_of_floor = np.tile((census.std / census.spread) ** 2 / features, clusters)
        self._floor_per_inertia = np.concatenate(
            [np.zeros(clusters), np.full(clusters, _UTILITY_FLOOR), _SSE_FLOOR * shape_of_floor]
        )
        self._floor_per_inertia /= clusters
        least_sse = np.tile(np.maximum(_TINY * census.std**2, _SMALLEST), clusters)
        self._least = np.concatenate([np.ones(clusters), np.full(clusters, self._tiny), least_sse])

        self.values = np.empty(len(self._least))
        self.size, self.utility, self.sse = self._parts(self.values)
        self.size[:] = census.count / clusters
        self.sse[:] = self._sse_of_all_points(centroids) / clusters ** (1 + 1 / features)
        self.utility[:] = self.sse.sum(axis=1)
        self._inertia = float(self.sse.sum())
        self._looks = np.full(len(self.values), _FIRST_MEMORY / 2)  # the evidence for each value
        self._memory = np.full(len(self.values), _FIRST_MEMORY)

    def absorb(self, heard: Floats, looks: Floats | float, inertia: float) -> None:
        """Average in a round's statistics, each of them worth `looks`."""
        self._looks = np.minimum(self._looks, self._memory) + looks
        self.values += looks / self._looks * (heard - self.values)
        np.maximum(self.values, 0.0, out=self.values)
        self._believe_inertia((self._inertia + inertia) / 2)

    def bound(self, centroids: Floats) -> None:
        """Rule out what the census rules out, with room for one that was made from a range."""
        most = 4 * self._sse_of_all_points(centroids)
        np.minimum(self.size, 2 * self._census.count, out=self.size)
        np.minimum(self.utility, 1e6 * most.sum(), out=self.utility)
        np.minimum(self.sse, most, out=self.sse)
        self._believe_inertia(self._inertia)

    def adopt(self, found: Polish) -> None:
        """Start from what a survey found, on data with a spread of 1."""
        utility, sse = (each * self._census.spread**2 for each in (found.utility, found.sse))
        self.go_back(np.concatenate([found.size, utility, sse.ravel()]), float(sse.sum()))
        self._looks[:] = self._memory[:] = _STIRRED_MEMORY

    def expect(self, cluster: int, size: float, utility: float, sse: Floats) -> None:
        self.size[cluster], self.utility[cluster], self.sse[cluster] = size, utility, sse

    def widen(self, cluster: int, sse: Floats) -> None:
        self.sse[cluster] += sse
        self._believe_inertia(self._inertia)

    def go_back(self, values: Floats, inertia: float) -> None:
        self.values[:] = values
        self._believe_inertia(inertia)

    def stir(self, clusters: Ints) -> None:
        """These clusters are about to change: forget their past quickly, until `settle`."""
        for memory in self._parts(self._memory):
            memory[clusters] = _STIRRED_MEMORY / self._haste

    def settle(self) -> None:
        self._memory[:] = _RESTING_MEMORY / self._haste

    def seems_empty(self, cluster: int) -> bool:
        return bool(self.size[cluster] < 0.5)

    def scales(self) -> Floats:
        """What devices divide by; see common/kmeans/adaptive/tone_map.py."""
        inertia = max(self._inertia, self._tiny)
        statistics = np.maximum(self.values, inertia * self._floor_per_inertia + self._least)
        size, _, sse = self._parts(statistics)
        pull = _PULL_RANGE * np.sqrt(size[:, None] * sse)
        excess = (_EXCESS_RANGE * inertia, inertia / self._census.count)
        return np.concatenate([statistics, pull.ravel(), excess])

    def state(self) -> dict[str, Floats]:
        table = np.stack([self.values, self._looks, self._memory])
        return {"beliefs": table, "inertia": np.array(self._inertia)}

    def restore(self, state: dict[str, Floats]) -> None:
        self.values[:], self._looks[:], self._memory[:] = state["beliefs"]
        self._inertia = float(state["inertia"])

    def _believe_inertia(self, inertia: float) -> None:
        total = float(self.sse.sum())
        self._inertia = min(max(inertia, total / 2), 2 * total)

    def _parts(self, flat: Floats) -> tuple[Floats, Floats, Floats]:
        clusters = self._shape[0]
        sse = flat[2 * clusters :].reshape(self._shape)
        return flat[:clusters], flat[clusters : 2 * clusters], sse

    def _sse_of_all_points(self, centroids: Floats) -> Floats:
        census = self._census
        return census.count * (census.std**2 + (centroids - census.mean) ** 2)
