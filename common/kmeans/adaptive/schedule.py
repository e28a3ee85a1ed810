"""How long each stage of a run lasts, and how boldly the centroids step in it."""

import math

import numpy as np

from common.arrays import Floats
from common.jobs.census import Census
from common.settings.experiment import Settings

_TRIAL_ROUNDS = 10
_CALM_PER_ROUND = 0.25
_PATIENCE_TRIALS = 15  # without a clear gain, before an early stop
_COOLING_TRIALS = 4  # how long it takes to cool
_LAST_POLISH_ROUNDS = 1
_FEWEST_COUNTING_ROUNDS, _MOST_COUNTING_ROUNDS = 16, 240  # where the run has them
_WANTED_LOOKS = 280  # of a survey, for each cluster
_MOST_FEATURES, _LEFT_OUT_VARIANCE, _MOST_CLUSTERS = 5, 0.05, 400


class Schedule:
    """Paced by what the run has found. *Calm* shortens a step, to average the noise out."""

    haste = 1.5  # shortens the memory of the beliefs
    looks_per_cell, parts_per_cell, breaths = 11, 13, 60  # of the survey
    least_looks = 0  # for each cluster: with few, a survey does badly, but the trials do worse
    weighs_all_evidence = True  # capped tones, earlier answers, neighbours, the steps' noise

    def __init__(self, settings: Settings, tones: int, looks: float) -> None:
        """`looks` is how many times an average round of trials carries each pull."""
        self._rounds, self._early_stop = settings.rounds, settings.adaptive.early_stop
        self.tones, self.usual_looks, self._turns = tones, looks, 1 / min(looks, 1)
        self.antennas = settings.channel.antennas  # each has a look of its own at a tone
        # A tone in noise is worth less than a look. At 10 dB, the usual, it counts as a whole one.
        self._tone_worth = min(1.1 / (1 + settings.channel.noise_power), 1) ** 2
        self.most_counting_rounds = min(self._rounds - _LAST_POLISH_ROUNDS, _MOST_COUNTING_ROUNDS)

    @property
    def looks_a_round(self) -> float:
        return self.antennas * self.tones * self._tone_worth

    def counting_rounds(self, census: Census, clusters: int) -> int:
        """0 where a survey does not pay: cells cannot fill a space of many wide features."""
        wanted = math.ceil(_WANTED_LOOKS * clusters / self.looks_a_round)
        rounds = min(max(wanted, _FEWEST_COUNTING_ROUNDS), self.most_counting_rounds)
        variance = np.sort((census.std / census.spread) ** 2)[::-1]
        few = variance[_MOST_FEATURES:].sum() < _LEFT_OUT_VARIANCE * variance.sum()
        enough = rounds >= 3 and rounds * self.looks_a_round >= self.least_looks * clusters
        return rounds if few and enough and 1 < clusters <= _MOST_CLUSTERS else 0

    def ends_polish(self, round: int, polished: int, looks: float) -> bool:
        """Whether trials take over. `looks` is a round's, for each pull."""
        return self._early_stop and polished >= 40

    def trial_rounds(self, idle_trials: float) -> int:
        """A clear gain shows soon. Once those run out, trials listen for longer."""
        stretch = min((3 + idle_trials) / 15, 3)
        return max(4, round(_TRIAL_ROUNDS * math.sqrt(stretch * self._turns)))

    def allows_trial(self, round: int, idle_trials: float) -> bool:
        """Not if the run would end before it has cooled. After a clear gain, that matters less."""
        needed = self.trial_rounds(idle_trials) * (_COOLING_TRIALS if idle_trials else 2)
        is_spent = self._early_stop and idle_trials >= _PATIENCE_TRIALS
        return round + needed <= self._rounds and not is_spent

    def chance_of_a_move(self, idle_trials: float) -> float:
        return 1 / (1 + idle_trials / _PATIENCE_TRIALS / 2)

    def calm(self, round: int, age: float, cooled: int, reversals: Floats) -> Floats | float:
        """By cluster: its step shrinks whenever its pull turns round (Kesten's rule)."""
        return _CALM_PER_ROUND * (2 * reversals[:, None] + cooled)

    def rounds_to_early_stop(self, cooled: float) -> float:
        cooling = _COOLING_TRIALS * self.trial_rounds(_PATIENCE_TRIALS)
        return cooling - cooled if self._early_stop else math.inf


class RecordedSchedule(Schedule):
    """That of releases 0.1 and 0.2. Only their own server can follow their recordings."""

    looks_per_cell, parts_per_cell, breaths, weighs_all_evidence = 12, 4, 28, False
    least_looks = 40

    def __init__(self, settings: Settings, tones: int, looks: float) -> None:
        super().__init__(settings, tones, looks)
        stretch = min(self._rounds / 300, 1 if self._early_stop else 4) / min(looks, 1)
        self._trial_rounds = max(4, round(_TRIAL_ROUNDS * math.sqrt(stretch)))
        self.haste, self.antennas = max(1.0, _TRIAL_ROUNDS / self._trial_rounds), 1
        self.most_counting_rounds = min(int(0.7 * self._rounds), 60)

    def ends_polish(self, round: int, polished: int, looks: float) -> bool:
        left = self._rounds - round
        return left >= 60 and left * looks >= 1250 and polished >= (10, 40)[self._early_stop]

    def trial_rounds(self, idle_trials: float) -> int:
        return self._trial_rounds

    def allows_trial(self, round: int, idle_trials: float) -> bool:
        is_spent = self._early_stop and idle_trials >= _PATIENCE_TRIALS
        return round + self._trial_rounds / 2 <= 0.7 * self._rounds and not is_spent

    def chance_of_a_move(self, idle_trials: float) -> float:
        return 1.0

    def calm(self, round: int, age: float, cooled: int, reversals: Floats) -> float:
        if not cooled:
            return _CALM_PER_ROUND * max(age - self._trial_rounds // 2 + 1, 0)
        left = max(min(self._rounds - round, self.rounds_to_early_stop(cooled)), 0) + 1
        return _CALM_PER_ROUND * cooled * (1 + 0.3 * cooled / left)
