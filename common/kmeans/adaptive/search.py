"""The way out of local minima: relocate centroids, let them settle, then keep or undo it."""

import math
from dataclasses import astuple

import numpy as np

from common.arrays import Floats
from common.jobs.census import Census
from common.kmeans.adaptive import moves
from common.kmeans.adaptive.beliefs import Beliefs
from common.kmeans.adaptive.referee import Referee
from common.kmeans.adaptive.schedule import Schedule
from common.kmeans.adaptive.tone_map import Reading
from common.randomness import generator
from common.settings.experiment import Settings

PACE = "pace."  # begins the entries of the state that releases 0.1 and 0.2 lack
_FULL_STEP = 1.2  # with `MAX_LOOKS`, this makes about one Lloyd step
_DOUBT = 0.5  # how wrong a move's forecast may be, as a share of its gain plus its cost
_PROBE_CHANCE = 0.3
_FAILURE_MEMORY = 0.7  # per trial that is kept
_STIRRED = 5  # clusters that change at each end of a move
_RIPE = 10  # reversals, after which little noise is left in a centroid
_JUST_UNDONE = -1  # the age of the round between an undone trial and the next


class Search:
    """`centroids` are the best so far. Those `on_air` may be on trial."""

    def __init__(
        self, settings: Settings, schedule: Schedule, census: Census, start: Floats
    ) -> None:
        self._seed, self._schedule, self._census = settings.seed, schedule, census
        self._full_step = _FULL_STEP * (settings.update.learning_rate or 1)
        self._low, self._high = census.fence
        self.centroids = self.on_air = start
        self.beliefs = Beliefs(census, start, schedule.haste)
        self._unit = max(census.count * census.spread**2, 1e-300)
        self._referee = Referee()
        self._age: float = 0  # rounds of the trial under way
        self._cooled = 0  # rounds since the last trial ended; 0 while trials go on
        self._probing = False
        self._moved = np.zeros((2, len(start)))  # 1 for this trial's donors, and for its hosts
        self._failures = np.zeros((2, len(start)))
        self._kept_centroids, self._kept_beliefs = np.zeros(start.shape), self.beliefs.values.copy()
        self._reversals = np.zeros((2, len(start)))  # of each pull: now, and for the kept centroids
        self._last_pull = np.zeros(start.shape)
        self._best_reversals = 0.0

    @property
    def converged(self) -> bool:
        return self._schedule.rounds_to_early_stop(self._cooled) <= 0

    def absorb(self, reading: Reading, round: int, share: float) -> None:
        baseline = reading.baseline * self._census.count
        inertia = baseline + reading.excess / share
        self.beliefs.absorb(reading.statistics / share, reading.statistic_looks, inertia)
        step, jitter = self._step(reading, round, share)
        moved = self.on_air + step
        self._follow(round, moved, inertia - jitter * self._schedule.weighs_all_evidence, baseline)
        self._put_on_air(self._fenced(moved))
        self.beliefs.bound(self.on_air)

    def _step(self, reading: Reading, round: int, share: float) -> tuple[Floats, float]:
        """Towards each cluster's mean: the further, the better its pull was heard.

        Also gives the inertia that such steps keep adding, and that cooling would take away.
        """
        pull, looks, usual_looks = reading.pull, reading.pull_looks, self._schedule.usual_looks
        self._reversals[0] += np.einsum("cf,cf->c", np.sign(pull), self._last_pull) < 0
        self._last_pull = np.where(pull == 0, self._last_pull, pull)  # 0: it was not its turn
        calm = self._schedule.calm(round, self._age, self._cooled, self._reversals[0])
        rate = self._full_step / share * looks / (looks + (1 + calm * usual_looks))
        size = np.maximum(self.beliefs.size, 1.0)[:, None]
        radius = np.sqrt(self.beliefs.sse / size)
        step: Floats = np.minimum(np.maximum(rate * pull / size, -radius), radius)
        jitter = float((size * step**2 / (2 * share * rate + 1e-9)).sum())
        return step, jitter / min(usual_looks, 1)

    def _put_on_air(self, centroids: Floats) -> None:
        """None on trial is the best. A move with no clear gain must first shed its noise."""
        is_on_trial, best = bool(self._referee.doubt), self.centroids
        reversals = min(self._reversals[int(is_on_trial)].mean(), _RIPE)
        is_sure = not (self._referee.idle_trials and self._schedule.weighs_all_evidence)
        if is_sure or reversals >= self._best_reversals:
            self._best_reversals = reversals
            best = self._kept_centroids if is_on_trial else centroids
        self.on_air, self.centroids = centroids, self._fenced(best)

    def _fenced(self, centroids: Floats) -> Floats:
        return np.asarray(np.minimum(np.maximum(centroids, self._low), self._high))

    def _follow(self, round: int, centroids: Floats, inertia: float, baseline: float) -> None:
        """Take note of a round's inertia, and relocate `centroids` in place if it is time to."""
        reading = self._in_units(inertia), self._in_units(baseline)
        if self._cooled:
            # A run that is resumed with more rounds takes up its trials again.
            self._cooled = 0 if self._allows_trial(round) else self._cooled + 1
        elif self._age == _JUST_UNDONE:
            self._referee.recheck(*reading)
            self._open_trial(round, centroids)
        else:
            self._continue_trial(round, centroids, reading)

    def _continue_trial(self, round: int, centroids: Floats, reading: tuple[float, float]) -> None:
        # A trial ages slowly while a centroid that it moved is still on its way.
        is_under_way = (self._moved.any(axis=0) & (self._reversals[0] == 0)).any()
        before = self._age
        self._age += 1 / 4 if is_under_way and self._schedule.weighs_all_evidence else 1
        rounds = self._schedule.trial_rounds(self._referee.idle_trials)
        if self._age > rounds // 2:
            self._referee.note(*reading)
        elif self._probing:
            donor, host = self._moved.argmax(axis=1).tolist()
            if self.beliefs.seems_empty(donor):
                moves.probe_again(donor, host, centroids, self.beliefs)
        if before < rounds // 2 <= self._age:
            self.beliefs.settle()
        if self._age >= rounds or self._referee.hopeless:
            self._close_trial(round, centroids)

    def _close_trial(self, round: int, centroids: Floats) -> None:
        if self._referee.close_trial():
            self._failures *= _FAILURE_MEMORY
            self._kept_centroids, self._kept_beliefs = centroids.copy(), self.beliefs.values.copy()
            self._reversals[1] = self._reversals[0]
            self._open_trial(round, centroids)
        else:
            self._reversals[0] = self._reversals[1]
            self._failures += self._moved
            centroids[:] = self._kept_centroids
            self.beliefs.go_back(self._kept_beliefs, self._referee.kept * self._unit)
            self._age = _JUST_UNDONE

    def _open_trial(self, round: int, centroids: Floats) -> None:
        self._age, self._moved[:] = 0, 0
        self._cooled = int(not self._allows_trial(round))
        rng, beliefs = generator(self._seed, "relocate", round), self.beliefs
        chance = self._schedule.chance_of_a_move(self._referee.idle_trials)
        rests = self._cooled or generator(self._seed, "rest", round).random() >= chance
        chosen = [] if rests else self._choose(centroids, rng)
        self._probing = len(chosen) == 1 and rng.random() < _PROBE_CHANCE
        for move in chosen:
            self._moved[0, move.donor] = self._moved[1, move.host] = 1
        ends = np.flatnonzero(self._moved.any(axis=0)).tolist()
        stirred = np.array([moves.nearest(centroids, end, _STIRRED) for end in ends], np.int64)
        beliefs.stir(stirred)
        self._reversals[0, stirred] = 0
        left = [(centroids[move.donor].copy(), beliefs.utility[move.donor]) for move in chosen]
        for move in chosen:
            (moves.probe if self._probing else moves.split)(move, centroids, beliefs, rng)
        for place, utility in left:
            moves.bequeath(place, utility, centroids, beliefs)
        change = self._in_units(sum(move.cost for move in chosen))
        change -= self._in_units(sum(move.gain for move in chosen))
        self._referee.open_trial(change, self._doubt(chosen))

    def _choose(self, centroids: Floats, rng: np.random.Generator) -> list[moves.Move]:
        if promising := moves.promising_moves(centroids, self.beliefs, self._failures):
            return promising
        shot = moves.long_shot(self.beliefs, self._failures, rng)
        return [shot] if shot and self._referee.can_tell(self._doubt([shot])) else []

    def _allows_trial(self, round: int) -> bool:
        several = len(self.beliefs.size) > 1
        return several and self._schedule.allows_trial(round, self._referee.idle_trials)

    def _doubt(self, chosen: list[moves.Move]) -> float:
        return self._in_units(_DOUBT * math.hypot(*(move.cost + move.gain for move in chosen)))

    def _in_units(self, sse: float) -> float:
        most = 1e50 * self._unit  # only a start far from the data comes near this
        return float(min(max(sse, -most), most) / self._unit)

    def state(self) -> dict[str, Floats]:
        return self.beliefs.state() | {
            "centroids": self.on_air,
            PACE + "best": self.centroids,
            "stage": np.array([self._age, self._cooled, self._probing], dtype=float),
            "referee": np.array(astuple(self._referee), dtype=float),
            "moved": self._moved.copy(),
            "failures": self._failures.copy(),
            "kept_centroids": self._kept_centroids,
            "kept_beliefs": self._kept_beliefs,
            PACE + "reversals": self._reversals.copy(),
            PACE + "last_pull": self._last_pull,
            PACE + "best_reversals": np.array(self._best_reversals),
        }

    def restore(self, state: dict[str, Floats]) -> None:
        self.beliefs.restore(state)
        age, cooled, probing = state["stage"]
        self._age, self._cooled, self._probing = float(age), int(cooled), bool(probing)
        self._referee = Referee(*state["referee"].tolist())
        self._moved, self._failures = state["moved"].copy(), state["failures"].copy()
        self._kept_centroids, self._kept_beliefs = state["kept_centroids"], state["kept_beliefs"]
        self._reversals[:] = state.get(PACE + "reversals", cooled / 2)
        self._last_pull = state.get(PACE + "last_pull", self._last_pull)
        self._best_reversals = float(state.get(PACE + "best_reversals", 0))
        self.centroids = state.get(PACE + "best", state["centroids"])
        self._put_on_air(state["centroids"])
