"""All the devices and the air between them, in one process."""

import numpy as np

from common.arrays import Bools, Floats
from common.dataset import Dataset
from common.errors import InputError
from common.kmeans.census import Census
from common.kmeans.kernels import PointSet
from common.kmeans.scheme import Broadcast
from common.kmeans.schemes import plan_for
from common.kmeans.start import Start, census_from_range, choose_start
from common.phy.tone_channel import receive
from common.protocol.attendance import quorum_of, sits_out
from common.randomness import device_ids
from common.settings.experiment import Settings
from edge_node.schemes import device_half
from edge_server.run.round_result import RoundResult

_MAX_ROLL_CALLS = 1000


def start_for(settings: Settings, dataset: Dataset, init: Floats | None) -> Start:
    if settings.data.range is None:
        census = Census.of(dataset.points)
    else:
        census = census_from_range(settings, dataset.features, len(dataset.points))
    return choose_start(settings, dataset.features, len(dataset.device_names), census, init)


class SimulatedDevices:
    def __init__(self, settings: Settings, dataset: Dataset, start: Start) -> None:
        clusters, features = start.centroids.shape
        self._settings, self._start = settings, start
        self._ids = device_ids(dataset.device_names)
        self._held = np.bincount(dataset.device, minlength=len(self._ids))
        self._half = device_half(settings, clusters, features)
        self.plan = plan_for(settings, clusters, features)
        self.points = PointSet(dataset.points / start.scale, dataset.device)

    def play(self, broadcast: Broadcast, *, every_tone: bool = False) -> RoundResult:
        """One round.

        A device with no point in a cluster can only light tones of weight 0. Those change no
        sum, so they are left out unless `every_tone` asks for the whole spectrum.
        """
        settings, clusters = self._settings, len(broadcast.centroids)
        sums = self.points.sums(broadcast.centroids, utility=self.plan.needs_utility)
        inertia = sums.inertia(self._start.scale)
        if every_tone:
            sums = sums.with_empty_pairs(len(self._ids), clusters)
        devices, share = len(self._ids), 1.0
        if settings.network.dropout:
            present = self._roll_call(broadcast.round)
            sums = sums.select(np.flatnonzero(present[sums.device]))
            devices, share = int(present.sum()), self._held[present].sum() / self._held.sum()
        heard = None
        if settings.channel.model != "exact":
            lit = self._half.encode(sums, broadcast, self._ids)
            heard = receive(
                lit, self.plan.tones, self._ids, settings.channel, settings.seed, broadcast.round
            )
        report = self._half.report(sums)
        return RoundResult(heard, report, devices, share, sums.totals(clusters), inertia)

    def _roll_call(self, round: int) -> Bools:
        for call in range(_MAX_ROLL_CALLS):
            present = ~sits_out(self._settings, self._ids, round, call)
            if present.sum() >= quorum_of(self._settings, len(self._ids)):
                return present
        raise InputError(
            f"With network.dropout = {self._settings.network.dropout}, rounds reach no quorum.",
            "Lower network.dropout or network.quorum.",
        )
