"""Both halves of the adaptive scheme, joined in memory."""

from dataclasses import replace

import numpy as np
from sklearn.cluster import KMeans

from airmeans.experiment.arrays import dataset_from_arrays
from airmeans.experiment.defaults import resolved
from airmeans.experiment.jobs import job_for
from airmeans.simulator.link import SimulatedLink
from common.settings.experiment_file import load_settings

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


def started(settings, dataset, init=None):
    """The job and its link, as the engine has them before the first round."""
    job, link = job_for(settings, dataset, init), SimulatedLink(dataset)
    job.start(link, None)
    link.prepare(job)
    return job, link


def heard_as(outcome, **changes):
    return replace(outcome, reception=replace(outcome.reception, **changes))


class Rig:
    def __init__(self, points, clusters, keys=None, *, devices=None, init=None, survey=True):
        self.points = np.asarray(points, dtype=float)
        self.settings = settings_with({"clusters": clusters, "rounds": 100} | (keys or {}))
        dataset = dataset_from_arrays(self.settings, self.points, devices)
        first = None if init is None else np.asarray(init, dtype=float)
        self.job, self.link = started(self.settings, dataset, first)
        self.start, self.server = self.job.began, self.job.scheme
        if not survey:  # as a run with many features, or one of the first release, goes
            state = self.server.state()
            self.server.restore({k: x for k, x in state.items() if not k.startswith("survey.")})
        self.round = 0

    def run(self, until=None, tamper=lambda outcome: outcome):
        """Returns the centroids, having checked what every broadcast must be."""
        while self.round < (until or self.settings.rounds) and not self.server.converged:
            self.round += 1
            sent = (call := self.job.call(self.round)).sent
            assert all(np.isfinite(values).all() for values in sent.values())
            assert all((x > 0).all() for name, x in sent.items() if name.endswith("scales"))
            self.job.absorb(call, tamper(self.link.sum(call)))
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
