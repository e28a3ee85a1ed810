"""The survey at the server: count in ever finer cells, cluster the counts, and polish.

It works on data with a mean of 0 and a spread of 1, so that no square overflows.
"""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from common.arrays import Floats
from common.jobs.census import Census
from common.kmeans.adaptive.schedule import Schedule
from common.kmeans.adaptive.survey import clustering
from common.kmeans.adaptive.survey.density import Density
from common.kmeans.adaptive.survey.polish import Polish
from common.kmeans.adaptive.survey.tones import averaged, packed_questions
from common.kmeans.scheme import Heard
from common.randomness import generator
from common.settings.experiment import Settings

_MOST_FEATURES, _LEFT_OUT_VARIANCE, _MOST_CLUSTERS = 5, 0.05, 400
_LEAST_LOOKS, _WANTED_LOOKS, _AMPLE_LOOKS = 40, 280, 800  # for each cluster
_COUNTING_ROUNDS = (16, 60)  # the fewest and the most, where the run has them
_LITTLE_TO_GAIN, _LITTLE_BLUR, _LITTLE_DOUBT = 0.01, 0.08, 0.004  # of the inertia
_LEAST_SPREAD = 1e-10  # of a feature; below it, a step is only rounding
_MUCH_ALIKE = 0.2
_LEAST_NOISE = 0.03  # no fade and no detector is cleaner


def counting_rounds(
    settings: Settings, schedule: Schedule, census: Census, clusters: int, tones: int
) -> int:
    """0 where a survey does not pay: cells cannot fill a space of many wide features."""
    looks, (fewest, most) = _looks_a_round(settings, schedule, tones), _COUNTING_ROUNDS
    wanted = min(max(math.ceil(_WANTED_LOOKS * clusters / looks), fewest), most)
    rounds = min(schedule.most_counting_rounds, wanted)
    variance = np.sort((census.std / census.spread) ** 2)[::-1]
    few = variance[_MOST_FEATURES:].sum() < _LEFT_OUT_VARIANCE * variance.sum()
    enough = rounds >= 3 and rounds * looks >= _LEAST_LOOKS * clusters
    return rounds if few and enough and 1 < clusters <= _MOST_CLUSTERS else 0


def _looks_a_round(settings: Settings, schedule: Schedule, tones: int) -> float:
    """A tone in noise is worth less than a look. At 10 dB, the usual, it counts as a whole one."""
    return schedule.antennas * tones * min(1.1 / (1 + settings.channel.noise_power), 1) ** 2


class Survey:
    def __init__(
        self, settings: Settings, schedule: Schedule, census: Census, centroids: Floats, tones: int
    ) -> None:
        self._settings, self._mean, self._spread = settings, census.mean, census.spread
        self._schedule = schedule
        self._counting_rounds = counting_rounds(settings, schedule, census, len(centroids), tones)
        self._start, self._looks_a_round = centroids, _looks_a_round(settings, schedule, tones)
        self._centroids = np.clip((centroids - census.mean) / census.spread, -1e100, 1e100)
        unit = Census(census.count, 0 * census.mean, census.std / census.spread)
        self._density = Density(unit, tones, schedule)
        self._asked, self._scales, self._looks = self._density.questions()
        self._counted = self._polished = self._calm_rounds = 0
        self._unsteadiness = 1.0
        self.polish: Polish | None = None

    @property
    def centroids(self) -> Floats:
        return self._mean + self._spread * self._centroids if self._counted else self._start

    @property
    def converged(self) -> bool:
        """The counts settled the clusters, and the polish has left little doubt of their means."""
        sure = self.polish and self._polished >= 2 and self.polish.excess < _LITTLE_DOUBT
        return bool(sure and self._may_stop)

    @property
    def expects_silence(self) -> bool:
        """It asks only about cells that it takes to be empty, or it has arrived."""
        if self.polish:
            return self._polished > 0
        return not np.isin(self._asked, self._density.occupied).any()

    def gives_way_to_trials(self, round: int) -> bool:
        looks = self._looks_a_round / self._centroids.size
        return not self.converged and self._schedule.ends_polish(round, self._polished, looks)

    @property
    def _may_stop(self) -> bool:
        ample = self._counted * self._looks_a_round >= _AMPLE_LOOKS * len(self._centroids)
        return self._settings.adaptive.early_stop and (ample or self._calm_rounds >= 2)

    def broadcast(self) -> dict[str, Any]:
        if self.polish:
            return {"pull_scales": np.maximum(self._spread * self.polish.scales(), 1e-300)}
        cells = self._density.cells
        frame = np.array([self._mean, self._spread * cells.grid.frame[1]])
        asked = packed_questions(cells.depth, self._asked, self._scales, self._looks)
        return {"frame": frame, "cells": asked}

    def absorb(self, heard: Heard) -> Floats | None:
        """Returns the pulls, if this round carried them."""
        if self.polish is None:
            self._absorb_counts(heard)
            return None
        behind = (self._counted / 2 + self._polished) * self._schedule.weighs_all_evidence
        move, pull = self.polish.step(
            heard, self._polished, behind, self._unsteadiness, self._schedule.antennas
        )
        move *= self._density.cells.grid.frame[1] > _LEAST_SPREAD
        self._centroids = self._centroids + (self._settings.update.learning_rate or 1) * move
        self._polished += 1
        return self._spread * pull

    def _absorb_counts(self, heard: Heard) -> None:
        density, scales = self._density, self._scales
        settings, schedule = self._settings, self._schedule
        energy, looks, alike = averaged(heard, self._looks, self._unsteadiness, schedule.antennas)
        if (change := density.change(self._asked, energy * scales)) is not None:
            self._unsteadiness += 0.6 * (change - self._unsteadiness)
        noise = max(heard.noise_power, _LEAST_NOISE)
        density.absorb(self._asked, energy * scales, scales, noise * scales, looks, heard.share)
        self._counted += 1
        rng = generator(settings.seed, "breathe", heard.round)
        found = clustering.follow(density, self._centroids, self._counted, rng)
        self._centroids, gain, distance = found
        # Errors fall as 1/t, so t times a round's gain is about what is left to gain.
        sharp = density.blur < _LITTLE_BLUR * float(density.mean @ distance)
        calm = self._counted * gain < _LITTLE_TO_GAIN and density.is_complete and sharp
        self._calm_rounds = self._calm_rounds + 1 if calm else 0
        settled = settings.adaptive.early_stop and self._calm_rounds >= 2
        # Where a round's tones err alike, only more rounds can settle the counts.
        is_unsure = alike > _MUCH_ALIKE and self._calm_rounds < 2 and schedule.weighs_all_evidence
        most = min(_COUNTING_ROUNDS[1], schedule.most_counting_rounds)
        if settled or self._counted >= (most if is_unsure else self._counting_rounds):
            self.conclude(heard.round, rng)
        else:
            density.refine((self._counted + 1) * self._looks_a_round, distance)
            self._asked, self._scales, self._looks = density.questions()

    def conclude(self, round: int, rng: np.random.Generator | None = None) -> None:
        """End the counting, if it is still on."""
        if not self.polish:
            rng = rng or generator(self._settings.seed, "breathe", round)
            found = clustering.conclude(self._density, self._centroids, self._schedule, rng)
            self._centroids, self.polish = found

    def state(self) -> dict[str, Any]:
        stage = np.array([self._counted, self._polished, self._calm_rounds, self._unsteadiness])
        rest = vars(self.polish) if self.polish else self._density.state()
        return {"stage": stage, "centroids": self._centroids, **rest}

    def restore(self, state: dict[str, Any]) -> None:
        self._counted, self._polished, self._calm_rounds = map(int, state["stage"][:3])
        self._unsteadiness = float(state["stage"][3])
        self._centroids = state["centroids"]
        if "doubt" in state:
            self.polish = Polish(*(state[field.name] for field in fields(Polish)))
        else:
            self._density.restore(state)
            self._asked, self._scales, self._looks = self._density.questions()
