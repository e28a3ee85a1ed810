"""The device half of the adaptive scheme. It keeps no state and sends no report."""

import numpy as np

from common.arrays import Floats, Ints
from common.kmeans.adaptive.tone_map import MAX_TONE_ENERGY, ToneMap, adaptive_numerals
from common.kmeans.local_sums import LocalSums
from common.phy.numerals import NumeralCode
from common.phy.tones import LitTones
from common.settings.experiment import Settings

Slots = tuple[Ints, Ints, Floats]  # device, slot, energy


class AdaptiveDevice:
    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        numerals = adaptive_numerals(settings)
        self._code, self._symbol_energy = numerals.code, numerals.symbol_energy
        self._map = ToneMap(settings, clusters, features)
        self._clusters, self._features = clusters, features
        self._ones = np.ones(features)
        self._cells = np.arange(clusters * features).reshape(clusters, features)

    def encode(self, sums: LocalSums, scales: Floats, round: int) -> LitTones:
        turns = self._map.tones_of_slot(round)
        of_sse, of_pulls = np.split(turns[1, 2 * self._clusters : -2], [self._cells.size])
        parts = (
            self._statistics(sums, self._in_turn(sums, of_sse), scales),
            self._pulls(self._in_turn(sums, of_pulls), scales),
            self._excess(sums, scales),
        )
        device, slot, energy = (np.concatenate(column) for column in zip(*parts, strict=True))
        first_tone, looks = turns.take(slot, axis=1)
        looks *= energy > 0
        stride = self._map.stride[slot]
        # Each entry is repeated `looks` times, and its tone goes up by `stride` each time.
        tone = (first_tone - (looks.cumsum() - looks) * stride).repeat(looks)
        tone += np.arange(len(tone)) * stride.repeat(looks)
        return LitTones(device.repeat(looks), tone, energy.repeat(looks))

    def _in_turn(self, sums: LocalSums, looks: Ints) -> LocalSums:
        """Of the clusters that have tones in this round, which in a wide table are few."""
        has_tones = looks.reshape(self._clusters, -1).max(axis=1)
        return sums if has_tones.all() else sums.select(np.flatnonzero(has_tones[sums.cluster]))

    def _cells_of(self, sums: LocalSums) -> tuple[Ints, Ints]:
        return self._cells.take(sums.cluster, axis=0).ravel(), sums.device.repeat(self._features)

    def _statistics(self, sums: LocalSums, in_turn: LocalSums, scales: Floats) -> Slots:
        clusters, (cell, cell_device) = self._clusters, self._cells_of(in_turn)
        slot = np.concatenate([sums.cluster, sums.cluster + clusters, cell + 2 * clusters])
        value, scale = np.concatenate([sums.size, sums.utility, in_turn.sse.ravel()]), scales[slot]
        device = np.concatenate([sums.device, sums.device, cell_device])
        return device, slot, _capped_ratio(value, scale, MAX_TONE_ENERGY)

    def _pulls(self, sums: LocalSums, scales: Floats) -> Slots:
        cell, cell_device = self._cells_of(sums)
        first, pull = self._map.first_pull_slot, sums.pull.ravel()
        share = _capped_ratio(np.abs(pull), scales[first:][cell], 1.0)
        if self._code.top_level == 1:  # the default: what `blend_levels` gives, but quicker
            return cell_device, first + 2 * cell + (pull > 0), self._symbol_energy * share
        value, place, weight = blend_levels(self._code, np.copysign(share, pull))
        slot = first + (self._code.base - 1) * self._code.digits * cell[value] + place
        return cell_device[value], slot, self._symbol_energy * weight

    def _excess(self, sums: LocalSums, scales: Floats) -> Slots:
        """Fading errs in proportion to what is sent, so leave out what the server can add back."""
        scale, baseline = scales[-2:]
        excess = np.bincount(sums.device, sums.sse @ self._ones - baseline * sums.size)
        energy = _capped_ratio(np.abs(excess), scale, MAX_TONE_ENERGY)
        return np.arange(len(excess)), (excess > 0) + (self._map.slots - 2), energy


def _capped_ratio(value: Floats, scale: Floats, cap: float) -> Floats:
    return np.minimum(value, cap * scale) / scale  # capped first, so that it cannot overflow


def blend_levels(code: NumeralCode, shares: Floats) -> tuple[Ints, Ints, Floats]:
    """Share each value's energy between the levels below and above it, in proportion.

    This is the mean of what random rounding would send, without its noise. Returns, for each
    numeral that is not 0: the index of its value, its place among that value's slots, its weight.
    """
    level = code.top_level * shares
    below = np.clip(np.floor(level).astype(np.int64), -code.top_level, code.top_level - 1)
    digit = code.to_digits(np.stack([below, below + 1]))  # (2, values, D)
    upper = np.where(digit[0] == digit[1], 1.0, np.clip(level - below, 0, 1)[:, None])
    weight = np.stack([1 - upper, upper])
    zero = code.base // 2
    lit = (digit != zero) & (weight > 0)
    place = (code.base - 1) * np.arange(code.digits) + digit - (digit > zero)
    return np.nonzero(lit)[1], place[lit], weight[lit]
