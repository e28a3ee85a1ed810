"""What a run is compared with, where its points are at hand."""

import contextlib
import warnings
from dataclasses import dataclass

import msgspec
import numpy as np

from airmeans.inputs import quietly
from airmeans.simulation import run_simulation
from common.arrays import Floats
from common.dataset import Dataset
from common.errors import PluginError
from common.kmeans.schemes import SCHEMES
from common.kmeans.start import Start
from common.settings.experiment import Channel, Network, Settings
from edge_server.run.loop import Control

# In points × clusters × features; beyond these a baseline would take minutes.
_MAX_POOLED_WORK = 1e8
_MAX_EXACT_WORK = 1e11
_WORK_OF_A_ROUND = 1e6  # the fixed cost, in the same terms


@dataclass(frozen=True)
class Baselines:
    exact_inertia: Floats | None = None  # by round
    pooled_inertia: float | None = None


def pooled_inertia(points: Floats, clusters: int, scale: Floats | float = 1.0) -> float:
    """scikit-learn's k-means++ with 10 starts, on all the points, in the data's units."""
    from sklearn.cluster import KMeans

    scaled = (points - points[0]) / scale
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fewer distinct points than clusters
        model = KMeans(clusters, n_init=10, random_state=0).fit(scaled)
    return float(np.sum(((scaled - model.cluster_centers_[model.labels_]) * scale) ** 2))


def baselines_for(settings: Settings, start: Start, dataset: Dataset, rounds: int) -> Baselines:
    clusters = len(start.centroids)
    work, exact = dataset.points.size * clusters, None
    if (
        settings.channel.model != "exact"
        and settings.scheme in SCHEMES  # a run folder never loads its plug-in
        and 0 < (work + _WORK_OF_A_ROUND) * rounds <= _MAX_EXACT_WORK
    ):
        control = Control()
        control.on_round = lambda round, _: control.stop.set() if round >= rounds else None
        network = Network(deadline_s=settings.network.deadline_s)
        ideal = msgspec.structs.replace(settings, channel=Channel("exact"), network=network)
        with quietly(), contextlib.suppress(PluginError):
            init = start.centroids * start.scale
            exact = run_simulation(ideal, dataset=dataset, init=init, control=control).rounds[
                "inertia"
            ]
    small = work <= _MAX_POOLED_WORK
    return Baselines(
        exact, pooled_inertia(dataset.points, clusters, start.scale) if small else None
    )
