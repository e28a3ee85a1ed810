"""How long each stage of a run lasts, and how boldly the centroids step in it."""

import math

from common.settings.experiment import Settings

_EXPLORING_SHARE = 0.7  # of the rounds
_TRIAL_ROUNDS = 10  # in a run of 300 rounds
_SETTLING_SHARE = 0.5  # of a trial; the rest measures its inertia
_CALM_PER_ROUND = 0.25
_FINAL_CALM = 0.3  # how sharply the step falls towards the last round
# With adaptive.early_stop: trials without a clear gain, and then the cooling's length in trials.
_PATIENCE_TRIALS, _EARLY_COOLING_TRIALS = 15, 4


class Schedule:
    """Trials for most of the run, then cooling. *Calm* shortens the step, to average noise out."""

    def __init__(self, settings: Settings, looks: float) -> None:
        """`looks` is how many times an average round carries each pull."""
        self._rounds, self._early_stop = settings.rounds, settings.adaptive.early_stop
        stretch = min(settings.rounds / 300, 1 if self._early_stop else 4) / min(looks, 1)
        self.trial_rounds = max(4, round(_TRIAL_ROUNDS * math.sqrt(stretch)))
        self.settling_rounds = int(self.trial_rounds * _SETTLING_SHARE)
        self.haste = max(1.0, _TRIAL_ROUNDS / self.trial_rounds)

    def allows_trial(self, round: int, idle_trials: float) -> bool:
        if self._early_stop and idle_trials >= _PATIENCE_TRIALS:
            return False
        return round + self.trial_rounds / 2 <= _EXPLORING_SHARE * self._rounds

    def trial_calm(self, age: float) -> float:
        return _CALM_PER_ROUND * max(age - self.settling_rounds + 1, 0)

    def cooling_calm(self, round: int, cooled: float) -> float:
        """The step falls as 1/t, which averages, and then towards 0 at the last round."""
        left = max(min(self._rounds - round, self.rounds_to_early_stop(cooled)), 0) + 1
        return _CALM_PER_ROUND * cooled * (1 + _FINAL_CALM * cooled / left)

    def rounds_to_early_stop(self, cooled: float) -> float:
        return _EARLY_COOLING_TRIALS * self.trial_rounds - cooled if self._early_stop else math.inf
