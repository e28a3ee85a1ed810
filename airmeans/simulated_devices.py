"""All the devices and the air between them, in one process."""

import numpy as np

from common.arrays import Bools, Floats
from common.dataset import Dataset
from common.errors import InputError
from common.kmeans.census import Census
from common.kmeans.kernels import PointSet
from common.kmeans.scheme import Heard, Sent
from common.kmeans.schemes import new_scheme
from common.kmeans.start import Start, census_from_range, choose_start
from common.phy.tone_channel import receive
from common.phy.tones import Reception
from common.protocol.attendance import quorum_of, sits_out
from common.randomness import device_ids
from common.settings.experiment import Settings
from edge_server.run.loop import RoundResult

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
        self._scheme = new_scheme(settings, clusters, features)
        self.tones = self._scheme.tones()
        self.points = PointSet(dataset.points / start.scale, dataset.device)

    def play(self, round: int, sent: Sent, *, every_tone: bool = False) -> RoundResult:
        """One round.

        A device with no point in a cluster can only light tones of weight 0. Those change no
        sum, so they are left out unless `every_tone` asks for the whole spectrum.
        """
        settings, scheme, clusters = self._settings, self._scheme, self._scheme.clusters
        sums = self.points.sums(sent["centroids"], utility=scheme.needs_utility)
        inertia = sums.inertia(self._start.scale)
        if every_tone:
            sums = sums.with_empty_pairs(len(self._ids), clusters)
        devices, share = len(self._ids), 1.0
        if settings.network.dropout:
            present = self._roll_call(round)
            sums = sums.select(np.flatnonzero(present[sums.device]))
            devices, share = int(present.sum()), self._held[present].sum() / self._held.sum()
        got = Reception(np.zeros(0), 0.0)
        if settings.channel.model != "exact":
            lit = scheme.encode_sums(sums, sent["scales"], round)
            got = receive(lit, self.tones, self._ids, settings.channel, settings.seed, round)
        reports = scheme.report_sums(sums)[None]
        heard = Heard(round, sent, got.energy, got.noise_power, devices, share, reports)
        return RoundResult(heard, sums.totals(clusters), inertia)

    def _roll_call(self, round: int) -> Bools:
        for call in range(_MAX_ROLL_CALLS):
            present = ~sits_out(self._settings, self._ids, round, call)
            if present.sum() >= quorum_of(self._settings, len(self._ids)):
                return present
        raise InputError(
            f"With network.dropout = {self._settings.network.dropout}, rounds reach no quorum.",
            "Lower network.dropout or network.quorum.",
        )
