"""The survey at the server: count in ever finer cells, cluster the counts, and polish.

It works on data with a mean of 0 and a spread of 1, so that no square overflows.
"""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from common.arrays import Floats
from common.kmeans.adaptive.survey import clustering
from common.kmeans.adaptive.survey.breathing import Cloud
from common.kmeans.adaptive.survey.density import Density
from common.kmeans.adaptive.survey.polish import Polish
from common.kmeans.adaptive.survey.tones import averaged
from common.kmeans.census import Census
from common.kmeans.scheme import Heard
from common.randomness import generator
from common.settings.experiment import Settings

P = dict(dims=5.0, looks=250, least=14, breaths=24, trials=60, settle=0.01, done=0.004)
_COUNTING_SHARE = 0.7  # of a short run
_MOST_CLUSTERS, _LEAST_LOOKS = 400, 40  # for each cluster
_POLISH_ROUNDS = 10  # before trials
_LEAST_NOISE = 0.03  # no fade and no detector is cleaner


def counting_rounds(settings: Settings, census: Census, clusters: int, tones: int) -> int:
    """0 where a survey does not pay: cells cannot fill a space of many wide features."""
    wanted = max(math.ceil(P["looks"] * clusters / tones), P["least"])
    rounds = min(
        int(_COUNTING_SHARE * settings.rounds), round(wanted * max(settings.rounds / 100, 1) ** 0.5)
    )
    variance = np.sort((census.std / census.spread) ** 2)[::-1]
    left_out = variance[int(P["dims"]) :].sum()
    pays = variance[0] > 0 and left_out < 0.05 * variance.sum() and 1 < clusters <= _MOST_CLUSTERS
    return rounds if pays and rounds >= 3 and rounds * tones >= _LEAST_LOOKS * clusters else 0


class Survey:
    def __init__(self, settings: Settings, census: Census, centroids: Floats, tones: int) -> None:
        self._settings, self._mean, self._spread = settings, census.mean, census.spread
        self._counting_rounds = counting_rounds(settings, census, len(centroids), tones)
        self._start = centroids
        self._centroids = np.clip((centroids - census.mean) / census.spread, -1e100, 1e100)
        unit = Census(census.count, 0 * census.mean, census.std / census.spread)
        self._density = Density(unit, len(centroids), tones)
        self._counted = self._polished = self._calm_rounds = 0
        self.polish: Polish | None = None
        self._ask()

    @property
    def centroids(self) -> Floats:
        return self._mean + self._spread * self._centroids if self._counted else self._start

    @property
    def converged(self) -> bool:
        """More counts changed nothing twice in a row, and the polish has left little doubt."""
        sure = self.polish and self._polished >= 2 and self.polish.excess < P["done"]
        return bool(sure and self._calm_rounds >= 2)

    def leaves_time_for_trials(self, round: int) -> bool:
        return self._polished >= _POLISH_ROUNDS and self._settings.rounds - round >= P["trials"]

    def broadcast(self) -> dict[str, Any]:
        if self.polish:
            return {"pull_scales": np.maximum(self._spread * self.polish.scales(), 1e-300)}
        box, names = self._spread * self._density.cells.grid.box, self._density.cells.names
        box[0] += self._mean
        return {
            "box": box,
            "cells": names[self._asked],
            "cell_scales": self._scales,
            "looks": self._looks,
        }

    def absorb(self, heard: Heard) -> Floats | None:
        """Returns the pulls, if this round carried them."""
        if self.polish is None:
            self._absorb_counts(heard)
            return None
        move, pull = self.polish.step(heard, self._polished)
        self._centroids = self._centroids + (self._settings.update.learning_rate or 1) * move
        self._polished += 1
        return self._spread * pull

    def _absorb_counts(self, heard: Heard) -> None:
        density, settings = self._density, self._settings
        energy, looks = averaged(heard, self._looks)
        noise = max(heard.noise_power, _LEAST_NOISE)
        density.absorb(self._asked, energy * self._scales, noise * self._scales, looks, heard.share)
        self._counted += 1
        rng = generator(settings.seed, "breathe", heard.round)
        self._centroids, gain = clustering.follow(density, self._centroids, self._counted, rng)
        # Errors fall as 1/t, so t times a round's gain is about what is left to gain.
        calm = (
            self._counted * gain < P["settle"]
            and density.is_complete
            and settings.adaptive.early_stop
        )
        self._calm_rounds = self._calm_rounds + 1 if calm else 0
        if self._counted < self._counting_rounds and self._calm_rounds < 2:
            density.refine((self._counted + 1) * len(heard.energy))
            self._ask()
        else:
            breaths = round(P["breaths"] * min(max(settings.rounds / 100, 1), 4) ** 0.5)
            self._centroids, self.polish = clustering.conclude(
                density, self._centroids, breaths, rng
            )

    def _ask(self) -> None:
        centres = self._density.places()[0]
        distance = Cloud(centres, np.ones(len(centres))).fit(self._centroids).sse
        self._asked, self._scales, self._looks = self._density.questions(
            distance * bool(self._counted)
        )

    def state(self) -> dict[str, Any]:
        stage = np.array([self._counted, self._polished, self._calm_rounds])
        rest = vars(self.polish) if self.polish else self._density.state()
        return {"stage": stage, "centroids": self._centroids, **rest}

    def restore(self, state: dict[str, Any]) -> None:
        self._counted, self._polished, self._calm_rounds = state["stage"].tolist()
        self._centroids = state["centroids"]
        if "doubt" in state:
            self.polish = Polish(*(state[field.name] for field in fields(Polish)))
        else:
            self._density.restore(state)
            self._ask()
