"""Your own k-means scheme: k-medians by vote. Each point votes on which way its centroid moves.

airmeans simulate bench --plugin own_scheme.py --set scheme=votes --set schemes.votes.repeats=24
"""

from dataclasses import dataclass

import numpy as np

import airmeans


class Votes(airmeans.Scheme):
    @dataclass
    class Options:
        repeats: int = 16
        first_step: float = 0.3  # of the data's spread

    def tones(self):
        return self.options.repeats * self.clusters * self.features * 2

    def start(self, census, devices):  # at the server
        self.step = self.options.first_step * census.std
        self.points_per_device = census.count / devices

    def broadcast(self, round):  # at the server
        return {"points_per_device": self.points_per_device}

    def encode(self, points, sent, round):  # at each node
        offsets = points[:, None] - sent["centroids"]
        nearest = (offsets**2).sum(axis=2).argmin(axis=1)
        above = offsets[np.arange(len(points)), nearest] > 0
        votes = np.zeros((self.clusters, self.features, 2))
        np.add.at(votes, nearest, np.stack([above, ~above], axis=-1))
        energy = np.minimum(votes * self.clusters / sent["points_per_device"], 4)
        return np.tile(energy.ravel(), self.options.repeats)

    def update(self, heard):  # at the server
        energy = heard.energy.reshape(-1, self.clusters, self.features, 2).mean(axis=0)
        up, down = np.maximum(energy, 0).transpose(2, 0, 1)
        self.centroids += self.step * (up - down) / (up + down + heard.noise_power + 1e-9)
        self.step *= 0.98
        sizes = (up + down).sum(axis=1)
        if (
            heard.round % 10 == 0
            and heard.round < self.rounds / 2
            and sizes.min() < sizes.max() / 3
        ):
            self.centroids[sizes.argmin()] = self.centroids[sizes.argmax()] + self.step / 10


airmeans.register_scheme("votes", Votes)
