"""The private scheme at either end. Of the data, the server is told only its range."""

import math
from typing import Any

import numpy as np

from common.arrays import Floats
from common.errors import InputError
from common.jobs.census import Census
from common.kmeans.adaptive.scheme import AdaptiveScheme
from common.kmeans.adaptive.survey.tones import averaged, lit_by_rows, pull_looks
from common.kmeans.adaptive.tone_map import USUAL_BUDGET, capped_ratio
from common.kmeans.private.plan import Plan, noise_of_counts, releases_for
from common.kmeans.private.release import MOST_VALUES, Question
from common.kmeans.scheme import BaseScheme, Heard, Holding, Sent, scales_in
from common.phy.tones import LitTones
from common.privacy.mechanism import deviation_for, epsilon_of, rho_for
from common.randomness import generator
from common.settings.experiment import Settings

_UNSPENT = 1e-6  # of the budget, for rounding
_AIR_ERROR = 0.05  # the variance that the air may add to a release, over that of its noise
_LEAST_ROUNDS = 3  # of a release, if there are as many: the first ones find its scales


class PrivateScheme(BaseScheme):
    takes_erasures = True
    _answered = "", np.zeros(0)  # at the devices: the last question's key, and what they send
    _scales: Floats  # of each value of the release that is on the air
    _heard: Floats  # (4, values): weighted sums over the rounds that carried each

    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        super().__init__(settings, clusters, features)
        if clusters * features > MOST_VALUES:
            cause = f"A private run takes {MOST_VALUES} values at most."
            raise InputError(cause, "Use fewer clusters.")
        self._settings = settings

    @classmethod
    def with_defaults(cls, settings: Settings) -> Settings:
        cause = "privacy.epsilon is set, but"
        if settings.scheme != "adaptive" or not settings.privacy.epsilon:
            cause += f" the scheme {settings.scheme!r} adds no noise."
            raise InputError(cause, "Set scheme to adaptive.")
        if settings.audit:
            raise InputError(f"{cause} audit would send exact sums.", "Set audit to false.")
        if not settings.data.range:
            cure = "Give data.range for every feature, as in {x: [0, 100]}."
            raise InputError(f"{cause} the points need public bounds.", cure)
        return AdaptiveScheme.with_defaults(settings)

    def tones(self) -> int:
        usual = max(USUAL_BUDGET, self.clusters * self.features)
        return max(self._settings.adaptive.tone_budget or usual, 2)

    def encode_all(self, held: Holding, sent: Sent, round: int) -> tuple[LitTones, Floats]:
        """At the devices: one tone for each sign of each value of the answer."""
        question = Question.of(sent)
        scales = scales_in(sent, "value_scales", (question.size,))
        if self._answered[0] != question.key:
            self._answered = question.key, question.to_send(held.release(question))
        values = self._answered[1]
        slot = 2 * np.arange(question.size) + (values > 0)
        energy = capped_ratio(np.abs(values), scales)
        looks = pull_looks(question.size, self.tones(), round)
        return lit_by_rows(np.arange(len(values)), slot, energy, looks), np.zeros(0)

    def start(self, census: Census, devices: int) -> None:
        """The census is that of the range. Its count is not used."""
        privacy, half = self._settings.privacy, math.sqrt(3) * census.std
        self._rho = (1 - _UNSPENT) * rho_for(privacy.epsilon or 0, privacy.delta)
        self._devices, self._middle, self._unit = devices, census.mean, float(half.max()) or 1.0
        box = np.array([-half, half]) / self._unit
        self._releases = releases_for(box)
        if self.rounds < len(self._releases):
            raise InputError(
                f"rounds is {self.rounds}, but this run makes {len(self._releases)} releases.",
                "Raise rounds: 100 or more lets each be heard well.",
            )
        self._plan = Plan(box, (self.centroids - self._middle) / self._unit)
        self._stage = 0
        self._ask()

    def broadcast(self, round: int) -> dict[str, Any]:
        return self._question().arrays() | {"value_scales": self._scales}

    def update(self, heard: Heard) -> None:
        scales, (sums, gross, weights, variance) = self._scales, self._heard
        energy, looks, _ = averaged(heard, pull_looks(len(scales), self.tones(), heard.round), 1.0)
        values = energy.reshape(-1, 2) * (scales * self._devices / heard.devices)[:, None]
        looks = looks.reshape(-1, 2).min(axis=1)
        self._age += 1
        weight = self._age * looks  # early rounds may have clipped
        weights += weight
        sums += weight * (values[:, 1] - values[:, 0])
        gross += weight * values.sum(axis=1)
        level = np.maximum(gross / np.maximum(weights, 1e-300), 0)
        variance += weight * self._age * (level + 2 * heard.noise_power * scales) ** 2
        own = deviation_for(self._question().rho)
        wanted = np.maximum(np.maximum(0.7 * scales, level / 1.2), 1.5 * own)
        self._scales = np.where(looks > 0, wanted, scales)

        error = np.where(weights > 0, variance / np.maximum(weights, 1e-100) ** 2, np.inf).mean()
        shares = [rounds for _, _, rounds in self._releases[self._stage :]]
        left, self.asks_anew = self.rounds - heard.round, False
        is_due = self._age >= (left + self._age) * shares[0] / sum(shares) or left < len(shares)
        is_clear = self._age >= _LEAST_ROUNDS and error < _AIR_ERROR * own**2 * self._devices
        if is_due or is_clear:
            self._conclude(sums / np.maximum(weights, 1e-300), float(min(error, 1e100)))

    def _conclude(self, heard: Floats, air_variance: float) -> None:
        kind, rho = self._releases[self._stage][0], self._question().rho
        noise = math.sqrt(deviation_for(rho) ** 2 * self._devices + air_variance)
        if kind in ("coarse", "fine"):
            noise = noise_of_counts(heard, rho, self._devices)
        rng = generator(self.seed, "private answer", self._stage)
        self._plan.learn(kind, heard, noise, rng)
        self.centroids = self._middle + self._unit * self._plan.centroids
        self.converged = self._stage + 1 == len(self._releases)
        if not self.converged:
            self._stage += 1
            self._ask()

    def _ask(self) -> None:
        kind, share, _ = self._releases[self._stage]
        own = deviation_for(share * self._rho)
        rng = generator(self.seed, "private question", self._stage)
        self._plan.ask(kind, own * math.sqrt(self._devices), rng)
        size, self._age, self.asks_anew = self._question().size, 0, True
        counted = self._plan.total / size * (self._plan.radii is None)
        scale = own * (2 + 0.4 * self._devices) + counted
        self._scales = np.full(size, 100 * own * self._devices if kind == "total" else scale)
        self._heard = np.zeros((4, size))

    def _question(self) -> Question:
        plan = self._plan
        box, sites = (self._middle + self._unit * x for x in (plan.box, plan.sites))
        radii = None if plan.radii is None else np.maximum(self._unit * plan.radii, 1e-300)
        return Question(box, sites, radii, self._releases[self._stage][1] * self._rho)

    def guarantee(self) -> dict[str, Any]:
        privacy, asked = self._settings.privacy, self._releases[: self._stage + 1]
        spent = epsilon_of(sum(share for _, share, _ in asked) * self._rho, privacy.delta)
        return {
            "epsilon": privacy.epsilon,
            "delta": privacy.delta,
            "epsilon_spent": round(spent, 6),
            "releases": len(asked),
            "points_estimate": round(float(self._plan.total[0])),
        }

    def state(self) -> dict[str, Any]:
        plan = {name: array for name, array in vars(self._plan).items() if array is not None}
        stage = np.array([self._stage, self._age, self.converged])
        heard = np.vstack([self._scales, self._heard])
        return plan | {"stage": stage, "heard": heard, "result": self.centroids}

    def restore(self, state: dict[str, Any]) -> None:
        self._plan.radii = None  # the state has none unless the question asks for pulls
        for name in vars(self._plan).keys() & state.keys():
            setattr(self._plan, name, state[name].copy())
        self._stage, self._age, converged = state["stage"].tolist()
        self._scales, self._heard = state["heard"][0], state["heard"][1:].copy()
        self.centroids, self.converged = state["result"], bool(converged)
