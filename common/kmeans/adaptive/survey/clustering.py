"""From the believed density to centroids, and to what the polish must know of their clusters."""

import numpy as np

from common.arrays import Floats
from common.kmeans.adaptive.schedule import Schedule
from common.kmeans.adaptive.survey.breathing import Cloud
from common.kmeans.adaptive.survey.density import Density
from common.kmeans.adaptive.survey.polish import Polish
from common.kmeans.local_sums import add_rows

_LUMPINESS = 0.05  # the variance of a full cell's mean about its centre, over that of its points
_NEIGHBOURS = 12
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


def _smoothed(density: Density) -> tuple[Floats, Floats]:
    """The counts of the occupied cells, and the slope of the log density across each.

    A count moves towards the plane through its neighbours', if noise explains their differences.
    """
    from scipy.spatial import KDTree  # a node has no need of it

    held = density.occupied
    counts, centre = density.reconciled()[held] + 1e-3, density.cells.places[0][held]
    level = np.log(counts) - np.log(density.cells.places[1][held] + _TINY).sum(axis=1)
    noise = np.log1p(density.variance[held] / density.mean[held].clip(1) ** 2) + 0.02
    distance, near = (found[:, 1:] for found in KDTree(centre).query(centre, 1 + _NEIGHBOURS))
    reach = distance[:, -1:] + _TINY
    terms = np.insert((centre[near] - centre[:, None]) / reach[..., None], 0, 1, axis=2)
    weighted = terms.transpose(0, 2, 1) * np.exp(-2 * (distance / reach) ** 2)[:, None]
    ridge = 0.003 * np.diag(np.arange(terms.shape[2]) > 0)
    plane = np.linalg.solve(weighted @ terms + ridge, weighted @ level[near, None])[..., 0]
    gap = plane[:, 0] - level
    of_noise = noise / np.maximum(np.maximum((gap[near] ** 2).mean(axis=1), noise), gap**2 / 4)
    return counts * np.exp(0.6 * of_noise * gap), plane[:, 1:] / reach


def conclude(
    density: Density, centroids: Floats, schedule: Schedule, rng: np.random.Generator
) -> tuple[Floats, Polish]:
    occupied, clusters = density.occupied, len(centroids)
    centre, extent = (each[occupied] for each in density.cells.places)
    unseen = density.cells.step[occupied] >= 1  # cut once at most
    # Cells go in parts, so that a border can run through them.
    parts = np.clip(np.rint(density.mean[occupied]), 1, schedule.parts_per_cell).astype(np.int64)
    cell = np.arange(len(parts)).repeat(parts)
    # A cell's parts take one slice each of every feature, which keeps its centre.
    part, parts = np.arange(len(cell)) - (parts.cumsum() - parts)[cell], parts[cell, None]
    order = np.where(rng.random(extent.shape) < 0.5, 1, -1)[cell] * part[:, None]
    order *= np.where(parts == 13, 5 ** (np.arange(extent.shape[1]) % 2), 1)  # an even lattice
    slices = (order + rng.integers(12, size=extent.shape)[cell]) % parts
    counts, slope = density.mean[occupied], np.zeros(extent.shape)
    if schedule.weighs_all_evidence and len(occupied) > _NEIGHBOURS:
        counts, slope = _smoothed(density)
    mean, offsets = counts[cell, None], ((slices + 0.5) / parts - 0.5) * extent[cell]
    odds = np.exp(np.einsum("pf,pf->p", slope[cell], offsets).clip(-1, 1))
    cloud = Cloud(centre[cell] + offsets, mean[:, 0] * odds / np.bincount(cell, odds)[cell])

    depths = (
        np.ceil(np.linspace(max(clusters // 20, 1), 0.01, schedule.breaths)).astype(int).tolist()
    )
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
