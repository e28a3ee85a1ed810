"""Whether a trial lowered the inertia, judged from noisy readings and from what was expected."""

import math
from dataclasses import dataclass

_CLEAR_DEVIATIONS = 2.5
_NOISE_WEIGHT = 0.3  # of one trial, in the running estimate of the readings' noise
_STALE_ERROR = 0.3  # of the distance by which the baseline lagged above the readings
_RECHECK_WEIGHT = 0.15  # the least weight of a new reading of the kept centroids
_RUNAWAY = 3.0  # times the kept centroids' baseline
_SMALLEST_GAIN = 0.002  # of the inertia


@dataclass
class Referee:
    """Inertias are in units of the data's total variance, so that their squares stay finite."""

    # The trial under way.
    expected_change: float = 0.0
    doubt: float = 0.0  # the standard deviation of `expected_change`; 0 if nothing was moved
    readings: float = 0
    mean: float = 0.0
    scatter: float = 0.0  # Σ (reading - mean)²
    baseline: float = 0.0  # its mean; a reading's error is in proportion to it
    # The centroids that were last kept.
    kept: float = 0.0
    kept_variance: float = 0.0
    kept_baseline: float = 0.0
    # The run so far.
    trials: float = 0
    idle_trials: float = 0  # since the last clear gain
    relative_variance: float = 0.0  # of one reading

    def open_trial(self, expected_change: float, doubt: float) -> None:
        self.expected_change, self.doubt = expected_change, doubt
        self.readings = self.mean = self.scatter = self.baseline = 0

    def note(self, inertia: float, baseline: float) -> None:
        self.readings += 1
        surprise = inertia - self.mean
        self.mean += surprise / self.readings
        self.scatter += surprise * (inertia - self.mean)
        self.baseline += (baseline - self.baseline) / self.readings

    def recheck(self, inertia: float, baseline: float) -> None:
        """Read the kept centroids again, lest one lucky score defeat every later trial."""
        variance = self.relative_variance * baseline**2
        if variance > 0:
            weight = max(self.kept_variance / (self.kept_variance + variance), _RECHECK_WEIGHT)
            self.kept += weight * (inertia - self.kept)
            self.kept_variance = (1 - weight) ** 2 * self.kept_variance + weight**2 * variance

    def can_tell(self, doubt: float) -> bool:
        """Whether a change of about this size would show through the noise."""
        return doubt**2 > 2 * self.kept_variance

    @property
    def hopeless(self) -> bool:
        if not (self.doubt and self.readings):
            return False
        return self.mean > self.kept + self._clear_margin and not self._looks_better

    def close_trial(self) -> bool:
        """Whether to keep the trial's centroids."""
        self.trials += 1
        if self.scatter and not self.hopeless:
            variance = self.scatter / (self.readings - 1)
            # The first trial's readings still fall steeply, so the second replaces its estimate.
            weight = 1.0 if self.trials <= 2 else _NOISE_WEIGHT
            relative = variance / (self.baseline**2 + variance)
            self.relative_variance += weight * (relative - self.relative_variance)
        keep = not self.doubt or self._looks_better
        margin = _SMALLEST_GAIN * self.kept + self._clear_margin
        self.idle_trials = 0 if keep and self.mean < self.kept - margin else self.idle_trials + 1
        if keep:
            self.kept, self.kept_variance = self.mean, self._variance
            self.kept_baseline = self.baseline
        return keep

    @property
    def _variance(self) -> float:
        lag = _STALE_ERROR * max(self.baseline - self.mean, 0)
        return self.relative_variance * self.baseline**2 / self.readings + lag**2

    @property
    def _clear_margin(self) -> float:
        return _CLEAR_DEVIATIONS * math.sqrt(self._variance + self.kept_variance)

    @property
    def _looks_better(self) -> bool:
        """Weigh the measured change against the expected one, each by its precision."""
        if self.baseline > _RUNAWAY * self.kept_baseline:
            return False  # the devices' tones are at their cap, so the readings understate the loss
        noise = self._variance + self.kept_variance
        return (self.mean - self.kept) * self.doubt**2 + self.expected_change * noise <= 0
