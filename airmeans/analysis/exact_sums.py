"""The same run with exact sums, where its points are at hand."""

import contextlib

import msgspec

from airmeans.experiment.datasets import quietly
from airmeans.simulator.run import run_simulation
from common.arrays import Floats
from common.data.dataset import Dataset
from common.errors import PluginError
from common.kmeans.schemes import SCHEMES
from common.kmeans.start import Start
from common.settings.experiment import Channel, Network, Settings
from edge_server.run.loop import Control

# In points × clusters × features; beyond this a baseline would take minutes.
_MAX_EXACT_WORK = 1e11
_WORK_OF_A_ROUND = 1e6  # the fixed cost, in the same terms


def exact_inertia(settings: Settings, start: Start, dataset: Dataset, rounds: int) -> Floats | None:
    """By round."""
    work, exact = dataset.points.size * len(start.centroids), None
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
    return exact
