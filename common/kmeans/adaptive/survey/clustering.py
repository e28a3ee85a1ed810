"""From the believed density to centroids, and to what the polish must know of their clusters."""

import numpy as np

from common.arrays import Floats
from common.kmeans.adaptive.survey.breathing import Cloud
from common.kmeans.adaptive.survey.density import Density
from common.kmeans.adaptive.survey.polish import Polish
from common.kmeans.local_sums import add_rows

_MOST_PARTS = 4  # of a cell, so that a border can run through it
_LUMPINESS = 0.05  # the variance of a full cell's mean about its centre, over that of its points
_TINY = 1e-24  # of the data's variance


def follow(
    density: Density, centroids: Floats, round: int, rng: np.random.Generator
) -> tuple[Floats, float, Floats]:
    """A few steps of the search.

    Also gives the share of the inertia that they gained, and each cell's squared distance.
    """
    weights = np.zeros(len(density.mean))
    weights[density.occupied] = density.mean[density.occupied]
    cloud = Cloud(density.cells.places[0], weights)
    before = cloud.fit(centroids)
    breaths = 4 if round < 3 else int(round < 8 or round % 2)
    depths = [max(len(centroids) // (2 + 2 * round), 1)] * breaths
    fit = cloud.breathe(cloud.lloyd(centroids, 2, before.labels), depths, rng)
    return fit.centroids, 1 - fit.inertia / before.inertia if before.inertia else 0.0, fit.distance


def conclude(
    density: Density, centroids: Floats, breaths: int, rng: np.random.Generator
) -> tuple[Floats, Polish]:
    occupied, clusters = density.occupied, len(centroids)
    centre, extent = (each[occupied] for each in density.cells.places)
    unseen = density.cells.step[occupied] >= 1  # cut once at most
    parts = np.clip(np.rint(density.mean[occupied]), 1, _MOST_PARTS).astype(np.int64)
    cell = np.arange(len(parts)).repeat(parts)
    # A cell's parts take one slice each of every feature, which keeps its centre.
    part, parts = np.arange(len(cell)) - (parts.cumsum() - parts)[cell], parts[cell, None]
    order = np.where(rng.random(extent.shape) < 0.5, 1, -1)[cell] * part[:, None]
    slices = (order + rng.integers(12, size=extent.shape)[cell]) % parts
    mean = density.mean[occupied][cell, None]
    cloud = Cloud(
        centre[cell] + ((slices + 0.5) / parts - 0.5) * extent[cell], (mean / parts)[:, 0]
    )

    depths = np.ceil(np.linspace(max(clusters // 20, 1), 0.01, breaths)).astype(int).tolist()
    fit = cloud.lloyd(cloud.breathe(cloud.lloyd(centroids, 6), depths, rng).centroids, 10)

    def total(values: Floats) -> Floats:
        return add_rows(values, fit.labels, clusters)

    squares, weights = (cloud.points - fit.centroids[fit.labels]) ** 2, cloud.weights[:, None]
    blur, size = (extent**2 / 12)[cell] * weights, np.maximum(total(cloud.weights), 1)
    doubt = squares * density.variance[occupied][cell, None] / parts + blur * (
        1 + _LUMPINESS * mean
    )
    doubt = total(doubt) / size[:, None] ** 2 + total(blur * unseen[cell]) / size[:, None]
    sse = total(squares * weights + blur / parts**2) + _TINY
    return fit.centroids, Polish(size, cloud.utility(fit.centroids), sse, doubt, np.zeros(clusters))
