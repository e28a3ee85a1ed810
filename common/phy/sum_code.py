"""One sum of plain values on tones: their scale, their encoding and its repeats."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from common.arrays import Floats
from common.errors import InputError, PeerError
from common.limits import MAX_TONES
from common.phy.encodings import COHERENT, ENCODINGS, VOTES, NumeralEncoding
from common.phy.tones import LitTones, Reception
from common.plugins.guard import Guard
from common.protocol.messages import Coding
from common.randomness import generator
from common.settings.experiment import Channel, Settings

_ENERGIES_AT_ONCE = 2**22
_LEAST_SCALE = 1e-200  # for values that are all zero


def coding_for(size: int, v_max: Any, encoding: str, repeats: int = 1) -> Coding:
    """Check what a user has asked for. `v_max` is a number, one for each value, or None."""
    for name, count in (("size", size), ("repeats", repeats)):
        if not isinstance(count, numbers.Integral) or not 1 <= count <= MAX_TONES:
            raise InputError(f"{name} is {count!r}.", f"Give a whole number, 1 to {MAX_TONES}.")
    coding, scales = Coding(ENCODINGS[encoding].need, int(size), (), int(repeats)), np.ravel(v_max)
    if v_max is None:
        return coding
    is_real = scales.dtype.kind in "iuf" and len(scales) in (1, size)
    if not (is_real and ((scales > 0) & (scales < math.inf)).all()):
        cure = f"Give one positive number, or {size} of them; or None, to follow the values."
        raise InputError(f"v_max is {v_max!r:.100}.", cure)
    starts = np.flatnonzero(np.diff(scales := scales.astype(float), prepend=0))
    if len(starts) == 1:
        return replace(coding, v_max=float(scales[0]))
    runs = tuple(np.diff(starts, append=size).tolist())
    return replace(coding, v_max=tuple(scales[starts].tolist()), runs=runs)


def for_channel(coding: Coding, channel: Channel) -> Coding:
    """Without noise, two of the encodings lose nothing: of a sum, and of a vote."""
    name = coding.encoding.name
    if channel.is_exact:
        return replace(
            coding, encoding=ENCODINGS["vote" if name in VOTES else "two-tone"].need, repeats=1
        )
    if name in COHERENT and channel.antennas > 1:
        cause = f"The encoding {name!r} inverts the channel to one antenna."
        raise InputError(cause, "Set channel.antennas to 1.")
    return coding


def scales_for(peaks: Sequence[Sequence[float]]) -> tuple[float, ...]:
    """From each node's peaks."""
    return tuple(np.maximum(np.max(peaks, axis=0), _LEAST_SCALE).tolist())


class SumCode:
    def __init__(self, coding: Coding, settings: Settings) -> None:
        plugin = ENCODINGS.matching(coding.encoding)
        self.coding, self._encoding, self._name = coding, plugin.value, coding.encoding.name
        if self._name == "numerals":  # the one encoding with keys in the experiment
            self._encoding = NumeralEncoding(settings.numerals)
        self._guard = guard = Guard(plugin, settings.network)
        self._once = guard.count(guard.call(self._encoding.tones, coding.size), "its tones")
        self.tones, self._seed = self._once * coding.repeats, settings.seed
        if self.tones > MAX_TONES:
            raise InputError(
                f"These values need {self.tones} tones; the limit is {MAX_TONES}.",
                "Sum them in parts.",
            )
        self.runs = coding.runs or (coding.size,)
        self.is_coherent = self._name in COHERENT
        self.v_max: Any = None  # a number, or one for each value
        if not coding.follows:
            self.set_scale(coding.v_max)

    def set_scale(self, v_max: float | tuple[float, ...]) -> None:
        if np.size(v_max) != len(self.runs) or sum(self.runs) != self.coding.size:
            raise PeerError("scales that do not fit the values")
        self.coding, scales = replace(self.coding, v_max=v_max), np.ravel(v_max)
        self.v_max = scales.repeat(self.runs) if self.coding.runs else float(scales[0])

    def peaks(self, values: Floats) -> Floats:
        """Of each run of one device's values."""
        if sum(self.runs) != len(values):
            raise PeerError("scales that do not fit the values")
        return np.maximum.reduceat(np.abs(values), np.cumsum((0, *self.runs[:-1])))

    def clipped(self, values: Floats) -> int:
        return 0 if self._name in VOTES else int(np.count_nonzero(np.abs(values) > self.v_max))

    def encode(
        self, values: Floats, round: int = 1, memories: Sequence[dict[str, Any]] = ()
    ) -> LitTones:
        """`values` is (devices, size). Each repeat takes tones of its own, after the last.

        Each device's dict in `memories` lasts from round to round.
        """
        v_max, guard, parts = self.v_max, self._guard, []
        at_once = math.ceil(_ENERGIES_AT_ONCE / self.tones)
        for first in range(0, len(values), at_once):
            shares = np.clip(values[first : first + at_once], -v_max, v_max) / v_max
            if self._name == "dither":
                shares = self._dithered(shares, round, memories[first : first + at_once])
            result = guard.call(self._encoding.encode, shares)
            energy = guard.floats(result, (len(shares), self._once), "energies", signed=False)
            parts.append((first, LitTones.of(np.tile(energy, self.coding.repeats))))
        return LitTones.joined(parts)

    def decode(self, heard: Reception, devices: int, round: int = 1) -> Floats:
        size, repeats = self.coding.size, self.coding.repeats
        looks = (~heard.erased).reshape(repeats, -1).sum(axis=0)
        energy = heard.energy.reshape(repeats, -1).sum(axis=0) / np.maximum(looks, 1)
        result = self._guard.call(self._encoding.decode, energy, devices)
        total: Floats = self._guard.floats(result, (size,), "sums")[:size] * self.v_max
        return total * self._signs(round) if self._name == "dither" else total

    def _dithered(self, shares: Floats, round: int, memories: Sequence[dict[str, Any]]) -> Floats:
        """A value that has the wrong sign for this round is owed, and added to the next."""
        signs = self._signs(round)
        for own, memory in zip(shares, memories, strict=False):
            owed, unit = memory.get("owed", ((), 0))
            if len(owed) == len(own):
                own += owed.astype(np.float64) * (unit / self.v_max)
            memory["owed"] = (own * (own * signs < 0)).astype(np.float32), self.v_max
        return shares * signs

    def _signs(self, round: int) -> Floats:
        return generator(self._seed, "dither", round).choice([-1.0, 1.0], self.coding.size)
