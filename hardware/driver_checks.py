"""What both drivers do to a request before a vendor library, which checks little, sees it."""

import math
from dataclasses import dataclass

import numpy as np

from common.arrays import Samples
from common.errors import RadioError

SETTLE_S = 0.005  # the first moments of a transmission are junk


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


def require_transmitter(transmits: bool) -> None:
    if not transmits:
        raise RadioError("This radio was opened only to listen.")


def within_full_scale(samples: Samples) -> Samples:
    """Contiguous complex64, with I and Q clipped to ±1. Beyond that, converters wrap round."""
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    if parts.ndim != 1 or not parts.size or not np.isfinite(parts).all():
        raise RadioError("A radio can only send one row of finite samples.")
    clipped: Samples = np.clip(parts, -1, 1).view(np.complex64)
    return clipped
