"""One sum of plain values on tones: their scale, their encoding and its repeats."""

import math
import numbers

import numpy as np

from common.arrays import Floats
from common.errors import InputError
from common.limits import MAX_TONES
from common.phy.encodings import ENCODINGS, NumeralEncoding
from common.phy.tones import LitTones, Reception
from common.plugins.guard import Guard
from common.protocol.messages import Coding
from common.settings.experiment import Settings

_ENERGIES_AT_ONCE = 2**22


def coding_for(size: int, v_max: float, encoding: str, repeats: int = 1) -> Coding:
    """Check what a user has asked for."""
    for name, count in (("size", size), ("repeats", repeats)):
        if not isinstance(count, numbers.Integral) or not 1 <= count <= MAX_TONES:
            raise InputError(f"{name} is {count!r}.", f"Give a whole number, 1 to {MAX_TONES}.")
    if np.size(v_max) != 1 or np.asarray(v_max).dtype.kind not in "iuf" or not 0 < v_max < math.inf:
        raise InputError(f"v_max is {v_max!r}.", "Give one positive number.")
    return Coding(ENCODINGS[encoding].need, int(size), float(np.ravel(v_max)[0]), int(repeats))


class SumCode:
    def __init__(self, coding: Coding, settings: Settings, *, at_server: bool = False) -> None:
        plugin = ENCODINGS.matching(coding.encoding)
        self.coding, self._encoding = coding, plugin.value
        if coding.encoding.name == "numerals":  # the one encoding with keys in the experiment
            self._encoding = NumeralEncoding(settings.numerals)
        self._guard = guard = Guard(plugin, settings.network, at_server)
        self._once = guard.count(guard.call(self._encoding.tones, coding.size), "its tones")
        self.tones = self._once * coding.repeats
        if self.tones > MAX_TONES:
            raise InputError(
                f"These values need {self.tones} tones; the limit is {MAX_TONES}.",
                "Sum them in parts.",
            )

    def encode(self, values: Floats) -> LitTones:
        """`values` is (devices, size). Each repeat takes tones of its own, after the last."""
        v_max, guard, parts = self.coding.v_max, self._guard, []
        at_once = math.ceil(_ENERGIES_AT_ONCE / self.tones)
        for first in range(0, len(values), at_once):
            shares = np.clip(values[first : first + at_once], -v_max, v_max) / v_max
            result = guard.call(self._encoding.encode, shares)
            energy = guard.floats(result, (len(shares), self._once), "energies", signed=False)
            parts.append((first, LitTones.of(np.tile(energy, self.coding.repeats))))
        return LitTones.joined(parts)

    def decode(self, heard: Reception, devices: int) -> Floats:
        looks = (~heard.erased).reshape(self.coding.repeats, -1).sum(axis=0)
        energy = heard.energy.reshape(self.coding.repeats, -1).sum(axis=0) / np.maximum(looks, 1)
        result = self._guard.call(self._encoding.decode, energy, devices)
        return self._guard.floats(result, (self.coding.size,), "sums") * self.coding.v_max
