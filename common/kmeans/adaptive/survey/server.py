"""The survey at the server: count in ever finer cells, cluster the counts, and polish.

It works on data with a mean of 0 and a spread of 1, so that no square overflows.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from common.arrays import Floats
from common.jobs.census import Census
from common.kmeans.adaptive.schedule import Schedule
from common.kmeans.adaptive.survey import clustering
from common.kmeans.adaptive.survey.density import Density
from common.kmeans.adaptive.survey.polish import Polish
from common.kmeans.adaptive.survey.tones import averaged, packed_questions, pull_looks
from common.kmeans.adaptive.tone_map import NOTHING_HEARD
from common.kmeans.scheme import Heard
from common.randomness import generator
from common.settings.experiment import Settings

_AMPLE_LOOKS = 800  # for each cluster
_LITTLE_TO_GAIN, _LITTLE_BLUR, _LITTLE_DOUBT = 0.01, 0.08, 0.004  # of the inertia
_LEAST_SPREAD = 1e-10  # of a feature; below it, a step is only rounding
_MUCH_ALIKE, _UNSURE_ROUNDS = 0.2, 60
_LEAST_NOISE = 0.03  # no fade and no detector is cleaner


class Survey:
    def __init__(
        self, settings: Settings, schedule: Schedule, census: Census, start: Floats
    ) -> None:
        self._settings, self._mean, self._spread = settings, census.mean, census.spread
        self._schedule, self._start = schedule, start
        self._counting_rounds = schedule.counting_rounds(census, len(start))
        self._centroids = np.clip((start - census.mean) / census.spread, -1e100, 1e100)
        unit = Census(census.count, 0 * census.mean, census.std / census.spread)
        self._density = Density(unit, schedule)
        self._counted = self._polished = self._calm_rounds = 0
        self._unsteadiness = 1.0
        self.polish: Polish | None = None

    @property
    def centroids(self) -> Floats:
        return self._mean + self._spread * self._centroids if self._counted else self._start

    @property
    def converged(self) -> bool:
        """The counts settled the clusters, and the polish has left little doubt of their means."""
        if not (self._settings.adaptive.early_stop and self.polish and self._polished >= 2):
            return False
        ample = self._counted * self._schedule.looks_a_round >= _AMPLE_LOOKS * len(self._centroids)
        return self.polish.excess < _LITTLE_DOUBT and (ample or self._calm_rounds >= 2)

    @property
    def _expects_silence(self) -> bool:
        """It asks only about cells that it takes to be empty, or it has arrived."""
        if self.polish:
            return self._polished > 0
        return not np.isin(self._density.asked, self._density.occupied).any()

    def gives_way_to_trials(self, round: int) -> bool:
        looks = self._schedule.looks_a_round / self._centroids.size
        return not self.converged and self._schedule.ends_polish(round, self._polished, looks)

    def broadcast(self) -> dict[str, Any]:
        if self.polish:
            return {"pull_scales": np.maximum(self._spread * self.polish.scales(), 1e-300)}
        density = self._density
        frame = np.array([self._mean, self._spread * density.cells.grid.frame[1]])
        asked = packed_questions(density.cells.depth, density.asked, density.scales, density.looks)
        return {"frame": frame, "cells": asked}

    def absorb(self, heard: Heard) -> Floats | None:
        """Returns the pulls, if this round carried them."""
        if heard.energy.max() < NOTHING_HEARD and not self._expects_silence:
            return None
        if self.polish is None:
            self._absorb_counts(heard)
            return None
        behind = (self._counted / 2 + self._polished) * self._schedule.weighs_all_evidence
        asked = pull_looks(self._centroids.size, len(heard.energy), heard.round)
        average = averaged(heard, asked, self._unsteadiness, self._schedule.antennas)
        move, pull = self.polish.step(heard, average, self._polished, behind)
        move *= self._density.cells.grid.frame[1] > _LEAST_SPREAD
        self._centroids = self._centroids + (self._settings.update.learning_rate or 1) * move
        self._polished += 1
        return self._spread * pull

    def _absorb_counts(self, heard: Heard) -> None:
        density, settings, schedule = self._density, self._settings, self._schedule
        energy, looks, alike = averaged(heard, density.looks, self._unsteadiness, schedule.antennas)
        if (change := density.change(energy)) is not None:
            self._unsteadiness += 0.6 * (change - self._unsteadiness)
        density.absorb(energy, max(heard.noise_power, _LEAST_NOISE), looks, heard.share)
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
        most = max(self._counting_rounds, _UNSURE_ROUNDS if is_unsure else 0)
        if settled or self._counted >= min(most, schedule.most_counting_rounds):
            self.conclude(heard.round, rng)
        else:
            density.refine((self._counted + 1) * schedule.looks_a_round, distance)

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
