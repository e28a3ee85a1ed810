"""Both halves of the adaptive scheme, joined in memory."""

import numpy as np
from airmeans.simulator.devices import SimulatedDevices, start_for
from sklearn.cluster import KMeans

from airmeans.experiment.arrays import dataset_from_arrays
from airmeans.experiment.defaults import resolved
from common.kmeans.schemes import started_scheme
from common.settings.experiment_file import load_settings
from edge_server.run.engine import broadcast_of, update

FADING = {"channel.model": "selective", "channel.snr_db": 10}


def settings_with(keys=None):
    return resolved(load_settings(None, keys or {}))


def blobs(centres, each=60, deviation=1.0, seed=0):
    centres = np.asarray(centres, dtype=float)
    noise = np.random.default_rng(seed).normal(0, deviation, (each, *centres.shape))
    return (centres + noise).reshape(-1, centres.shape[1])


def strips(points, devices):
    """Each device holds a region."""
    return points[:, 0].argsort().argsort() * devices // len(points)


class Rig:
    def __init__(self, points, clusters, keys=None, *, devices=None, init=None, survey=True):
        self.points = np.asarray(points, dtype=float)
        self.settings = settings_with({"clusters": clusters, "rounds": 100} | (keys or {}))
        dataset = dataset_from_arrays(self.settings, self.points, devices)
        first = None if init is None else np.asarray(init, dtype=float)
        self.start = start_for(self.settings, dataset, first)
        self.devices = SimulatedDevices(self.settings, dataset, self.start)
        self.server = started_scheme(self.settings, self.start)
        if not survey:  # as a run with many features, or one of the first release, goes
            state = self.server.state()
            self.server.restore({k: x for k, x in state.items() if not k.startswith("survey.")})
        self.round = 0

    def run(self, until=None, tamper=lambda outcome: outcome):
        """Returns the centroids, having checked what every broadcast must be."""
        while self.round < (until or self.settings.rounds) and not self.server.converged:
            self.round += 1
            sent = broadcast_of(self.server, self.round)
            (scales,) = (values for name, values in sent.items() if name.endswith("scales"))
            assert all(np.isfinite(values).all() for values in sent.values())
            assert (scales > 0).all()
            update(self.server, tamper(self.devices.play(self.round, sent)))
        assert np.isfinite(self.server.centroids).all()
        return self.server.centroids

    def take_over_from(self, other):
        self.server.restore({key: value.copy() for key, value in other.server.state().items()})
        self.round = other.round

    def inertia(self):
        return ((self.points[:, None] - self.server.centroids) ** 2).sum(axis=2).min(axis=1).sum()

    def ratio_to_pooled(self):
        pooled = KMeans(self.settings.clusters, n_init=10, random_state=0).fit(self.points)
        return self.inertia() / pooled.inertia_
