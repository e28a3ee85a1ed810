"""Balanced numerals, and the tone that stands for each.

With an odd base β, D digits and ξ = (β^D - 1)/2, a value in ±v_max becomes a level in -ξ..ξ.
Digit b of `level + ξ` stands for the numeral b - (β - 1)/2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from common.arrays import Floats, Ints

_MAX_TABULATED_LEVEL = 4096


@dataclass(frozen=True)
class NumeralCode:
    base: int
    digits: int

    @cached_property
    def top_level(self) -> int:
        """ξ."""
        return int(self.base**self.digits - 1) // 2

    @property
    def tones_per_value(self) -> int:
        return self.base * self.digits

    @cached_property
    def _places(self) -> Ints:
        return self.base ** np.arange(self.digits, dtype=np.int64)

    @cached_property
    def weights(self) -> Floats:
        """What each of a value's tones adds to the sum, as a share of v_max."""
        numerals = np.arange(self.base) - self.base // 2
        return np.outer(self._places, numerals).ravel() / self.top_level

    def levels(self, shares: Floats) -> Ints:
        """Round `value / v_max` to the nearest level."""
        clamped = np.minimum(np.maximum(shares, -1.0), 1.0)
        levels: Ints = np.floor(self.top_level * clamped + 0.5).astype(np.int64)
        return np.minimum(levels, self.top_level)

    def to_digits(self, levels: Ints) -> Ints:
        """Digits b in 0..β-1, shape (..., D), the least significant first."""
        return (levels[..., None] + self.top_level) // self._places % self.base

    def tones(self, shares: Floats, value_index: Ints) -> Ints:
        """The tone β·D·q + β·d + b of each numeral of each value q, shape (..., D)."""
        levels, first = self.levels(shares), self.tones_per_value * value_index
        if self.top_level > _MAX_TABULATED_LEVEL:
            return first[..., None] + self._own_tones(levels)
        return first[..., None] + self._tones_by_level.take(levels + self.top_level, axis=0)

    def _own_tones(self, levels: Ints) -> Ints:
        return self.base * np.arange(self.digits) + self.to_digits(levels)

    @cached_property
    def _tones_by_level(self) -> Ints:
        """Looking up is several times as fast as dividing."""
        return self._own_tones(np.arange(-self.top_level, self.top_level + 1))

    def sum_of(self, counts: Floats) -> Floats:
        """Each value's sum, as a share of v_max, from how many devices lit each tone."""
        return counts.reshape(-1, self.tones_per_value) @ self.weights
