"""Where a run starts: the first centroids, and the units that it works in."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Floats
from common.data.dataset import Dataset
from common.data.scenarios import mall_tile_centres
from common.errors import InputError, log
from common.jobs.census import Census, censuses_of_nodes
from common.jobs.job import JobState
from common.jobs.link import Link
from common.limits import MAX_ROWS
from common.randomness import generator
from common.settings.experiment import Settings

DEFAULT_CLUSTERS = 8
_STORED = ("start.scale", "start.mean", "start.std", "start.centroids")
_UNEQUAL_SCALES = 500  # a thousandfold, with room for sampling error


@dataclass(frozen=True)
class Start:
    """Nodes divide their points by `scale`; `census` and `centroids` are in those units."""

    features: tuple[str, ...]
    devices: int
    scale: Floats  # (features,); ones unless data.standardize
    census: Census
    centroids: Floats  # (clusters, features)

    def stored(self) -> JobState:
        facts = {"features": self.features, "devices": self.devices, "points": self.census.count}
        arrays = self.scale, self.census.mean, self.census.std, self.centroids
        return JobState(facts, dict(zip(_STORED, arrays, strict=True)))

    @classmethod
    def of(cls, saved: JobState) -> "Start":
        facts, (scale, mean, std, centroids) = saved.facts, map(saved.arrays.__getitem__, _STORED)
        census = Census(facts["points"], mean, std)
        return cls(tuple(facts["features"]), facts["devices"], scale, census, centroids)


def census_numbers(settings: Settings, devices: int, features: int) -> int:
    """How many numbers the devices tell before the first round."""
    return devices * ((not settings.privacy.epsilon) + (not settings.data.range) * 2 * features)


def _census_from_range(settings: Settings, features: tuple[str, ...], points: int) -> Census:
    ranges = {name.casefold(): span for name, span in (settings.data.range or {}).items()}
    if missing := [name for name in features if name.casefold() not in ranges]:
        raise InputError(
            f"data.range has no entry for the feature {missing[0]!r}.",
            "Give [lowest, highest] for every feature, or leave data.range out.",
        )
    low, high = np.array([ranges[name.casefold()] for name in features], dtype=float).T
    return Census.from_range(points, low, high)


def start_for(settings: Settings, dataset: Dataset, init: Floats | None) -> Start:
    if settings.data.range is None:
        census = Census.of(dataset.points)
    else:
        census = _census_from_range(settings, dataset.features, len(dataset.points))
    return _choose_start(settings, dataset.features, len(dataset.device_names), census, init)


def start_from_nodes(settings: Settings, link: Link, init: Floats | None) -> Start:
    features, nodes = link.features, list(link.points())
    if settings.data.range is None:
        parts = censuses_of_nodes(link)
        nodes = list(parts)
    points = [count for name in nodes for count in link.points().get(name, {}).values()]
    # A private node keeps its count to itself, and the private scheme needs none.
    if not (count := MAX_ROWS if settings.privacy.epsilon else sum(points)):
        raise InputError("No node holds any point.", "Start the nodes with --data.")
    if settings.data.range is None:
        census = Census.merged(list(parts.values()))
    else:
        census = _census_from_range(settings, features, count)
    return _choose_start(settings, features, len(points), census, init)


def _choose_start(
    settings: Settings, features: tuple[str, ...], devices: int, census: Census, init: Floats | None
) -> Start:
    """Start from `init`, or else from centroids scattered about the mean."""
    if init is not None and settings.clusters not in (None, len(init)):
        raise InputError(
            f"clusters is {settings.clusters}, but init holds {len(init)} centroids.",
            "Make them agree, or leave clusters out.",
        )
    clusters = len(init) if init is not None else settings.clusters or DEFAULT_CLUSTERS
    if clusters > census.count:
        raise InputError(
            f"clusters is {clusters}, but there are only {census.count} points.",
            "Ask for fewer with --clusters.",
        )
    is_the_mall = settings.data.builtin == "mall" and (clusters, features) == (100, ("x", "y"))
    if init is None and is_the_mall:
        init = mall_tile_centres()
    elif init is None:
        scatter = generator(settings.seed, "start").standard_normal((clusters, len(features)))
        init = census.mean + census.std * scatter
    scale = np.ones(len(features))
    if settings.data.standardize:
        scale = np.where(census.std > 0, census.std, 1.0)
    else:
        _warn_of_unequal_scales(features, census.std)
    scaled = Census(census.count, census.mean / scale, census.std / scale)
    return Start(features, devices, scale, scaled, init / scale)


def _warn_of_unequal_scales(features: tuple[str, ...], std: Floats) -> None:
    # A wide table always has a few narrow features, as an image has corners.
    widest, narrowest = std.argmax(), np.argsort(np.where(std > 0, std, np.inf))[len(std) // 20]
    if std[widest] > _UNEQUAL_SCALES * std[narrowest] > 0:
        log.warning(
            "%r spreads %.3g times as widely as %r, which will hardly count. "
            "To standardise the features, use --standardize (data.standardize).",
            features[widest],
            std[widest] / std[narrowest],
            features[narrowest],
        )
