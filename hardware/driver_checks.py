"""What the drivers do to a request before a vendor library, which checks little, sees it."""

import math
from dataclasses import dataclass

from common.errors import RadioError

SETTLE_S = 0.005  # the first moments of a transmission are junk
MAX_LEAD_S = 5.0  # of a timed start
TUNING_TOLERANCE_HZ = 100.0


@dataclass(frozen=True)
class Span:
    """The values that a setting can take."""

    low: float
    step: float
    high: float

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    def floor(self, value: float, setting: str) -> float:
        """The step at or below `value`: rounding up could pass a gain ceiling."""
        value = float(value)  # sums with a float32 would be coarse
        if not self.low - 1e-6 <= value <= self.high + 1e-6:
            raise RadioError(
                f"This radio cannot take a {setting} of {value:g}.",
                f"Choose one from {self.low:g} to {self.high:g}.",
            )
        if not self.step:
            return value
        return self.low + self.step * max(math.floor((value - self.low) / self.step + 1e-6), 0)


def too_few_antennas(radio: str, fitted: int, wanted: int, hint: str) -> RadioError:
    return RadioError(
        f"{radio} receives on {fitted} antenna{'s' * (fitted != 1)}, not on {wanted}.",
        f"Set channel.antennas to {fitted}" + (f"; {hint}." if fitted == 1 else "."),
    )
