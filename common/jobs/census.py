"""What the server knows of the data before the first round: count, mean and spread."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from common.arrays import Floats
from common.errors import PeerError
from common.jobs.link import Call, Link, Sent
from common.jobs.tasks import TASKS, Answer, Node, register_task
from common.limits import MAX_MAGNITUDE
from common.protocol.wire import floats_in

CENSUS = "airmeans.census"  # the task that takes it


@dataclass(frozen=True)
class Census:
    count: int
    mean: Floats  # (features,)
    std: Floats  # (features,); exactly 0 for a constant feature

    @classmethod
    def of(cls, points: Floats) -> "Census":
        if not len(points):
            return cls(0, np.zeros(points.shape[1]), np.zeros(points.shape[1]))
        centred = points - points[0]  # keeps precision far from the origin
        return cls(len(points), points[0] + centred.mean(axis=0), centred.std(axis=0))

    @classmethod
    def merged(cls, parts: Sequence["Census"]) -> "Census":
        """The census of several devices together. At least one must hold a point."""
        held = [part for part in parts if part.count]
        counts = np.array([part.count for part in held])
        weights = counts / counts.sum()
        means = np.array([part.mean - held[0].mean for part in held])
        mean = weights @ means
        variance = weights @ (np.array([part.std for part in held]) ** 2 + (means - mean) ** 2)
        return cls(int(counts.sum()), held[0].mean + mean, np.sqrt(variance))

    @classmethod
    def from_range(cls, count: int, low: Floats, high: Floats) -> "Census":
        """Stand in for a census with the moments of points spread evenly over a box."""
        return cls(count, (low + high) / 2, (high - low) / np.sqrt(12))

    @property
    def fence(self) -> tuple[Floats, Floats]:
        """Bounds for centroids, far beyond any point: none lies over √N deviations out.

        They keep a run that noise has derailed finite, and hold a constant feature in place.
        """
        reach = 10 * np.sqrt(self.count) * self.std
        return self.mean - reach, self.mean + reach

    @property
    def spread(self) -> float:
        """The typical distance of a point from the mean, per feature; 1 if all points are equal."""
        return float(np.sqrt(np.mean(self.std**2))) or 1.0


def take_census(node: Node, sent: Sent) -> Answer:
    census = Census.of(node.points)
    return Answer(arrays={"mean": census.mean, "std": census.std})


register_task(CENSUS, take_census)


def censuses_of_nodes(link: Link) -> dict[str, Census]:
    def census_of(name: str, told: Sent) -> Census:
        mean = floats_in(told, "mean", (len(link.features),))
        std = floats_in(told, "std", (len(link.features),), signed=False)
        if np.abs([mean, std]).max(initial=0) > 2 * MAX_MAGNITUDE:
            raise PeerError("a census out of range")
        return Census(sum(link.points()[name].values()), mean, std)

    return link.query(Call(TASKS[CENSUS].need, 0, {}, read=census_of))
