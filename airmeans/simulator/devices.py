"""All the devices and the air between them, in one process."""

import dataclasses

import msgspec
import numpy as np

from airmeans.simulator.link import SimulatedNodes
from common.arrays import Bools, Floats
from common.data.dataset import Dataset
from common.kmeans.census import Census
from common.kmeans.kernels import PointSet
from common.kmeans.local_sums import LocalSums
from common.kmeans.private.release import seeded_releaser
from common.kmeans.private.scheme import PrivateScheme
from common.kmeans.scheme import Heard, Sent, SumsScheme
from common.kmeans.schemes import new_scheme
from common.kmeans.start import Start, census_from_range, choose_start
from common.kmeans.tasks import ROUND, request_for
from common.phy.tone_channel import receive
from common.phy.tones import LitTones, Reception
from common.protocol.attendance import roll_calls
from common.randomness import device_ids
from common.settings.experiment import Settings
from edge_server.run.loop import RoundResult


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
        self._nodes = None
        self._release = seeded_releaser(settings.seed, self._ids)
        if not isinstance(self._scheme, SumsScheme | PrivateScheme):
            unscored = msgspec.structs.replace(settings, telemetry=False, audit=False)
            self._nodes = SimulatedNodes(unscored, dataset)
        self.points = PointSet(dataset.points / start.scale, dataset.device)

    def play(self, round: int, sent: Sent, *, every_tone: bool = False) -> RoundResult:
        """One round.

        A device with no point in a cluster can only light tones of weight 0. Those change no
        sum, so they are left out unless `every_tone` asks for the whole spectrum.
        """
        settings, scheme, clusters = self._settings, self._scheme, self._scheme.clusters
        utility = isinstance(scheme, SumsScheme) and scheme.needs_utility and "scales" in sent
        sums = self.points.sums(sent["centroids"], utility=utility)
        inertia, present = sums.inertia(self._start.scale), None
        if self._nodes:
            request = request_for(ROUND, round, sent, self._start.scale)
            got, present, told = self._nodes.sum(request, self.tones)
            reports = np.array([each["report"] for each in told])
        elif settings.network.dropout:
            present = next(roll_calls(settings, self._ids, round))
        if every_tone:
            sums = sums.with_empty_pairs(len(self._ids), clusters)
        devices, share = len(self._ids), 1.0
        if present is not None:
            sums = sums.select(np.flatnonzero(present[sums.device]))
            devices, share = int(present.sum()), self._held[present].sum() / self._held.sum()
        if isinstance(scheme, PrivateScheme):
            lit = scheme.encode_release(self._release, self.points, sent, round)
            got, reports = self._received(lit, round, present), np.zeros((1, 0))
        elif isinstance(scheme, SumsScheme):
            got = self._transmit(scheme, sums, sent, round, present)
            reports = scheme.report_sums(sums)[None]
        heard = Heard.of(round, sent, got, devices, share, reports)
        return RoundResult(heard, sums.totals(clusters), inertia)

    def _transmit(
        self, scheme: SumsScheme, sums: LocalSums, sent: Sent, round: int, present: Bools | None
    ) -> Reception:
        if self._settings.channel.model == "exact" and "scales" in sent:  # the true totals will do
            return Reception.whole(np.zeros(0), 0.0)
        return self._received(scheme.encode_all(self.points, sums, sent, round), round, present)

    def _received(self, lit: LitTones, round: int, present: Bools | None) -> Reception:
        settings = self._settings
        if present is not None:
            lit = dataclasses.replace(lit, energy=lit.energy * present[lit.device])
        return receive(lit, self.tones, self._ids, settings.channel, settings.seed, round)
