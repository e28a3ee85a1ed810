"""The tones of the adaptive scheme: what a round carries and where, and how that is read.

The payload has four parts. Each is a list of *slots*, and has a share of the tones on which its
slots go round and round: a short list repeats within a round, a long one takes several rounds.

    part      slots                                      a device's energy
    tallies   size of each cluster, then its utility     value / scale
    sse       one per cluster and feature                value / scale
    pull      (β - 1)·D per cluster and feature          E_s, shared between two levels
    excess    one for each sign                          |own inertia - baseline·own size| / scale

The broadcast's `scales` holds one scale per value in that order, and then the baseline.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from common.arrays import Floats, Ints
from common.errors import InputError
from common.kmeans.local_sums import LocalSums, Totals
from common.kmeans.scheme import Heard
from common.limits import MAX_TONES
from common.phy.encodings import NumeralEncoding
from common.phy.numerals import NumeralCode
from common.phy.tones import LitTones
from common.settings.experiment import Settings, filled

MAX_TONE_ENERGY = 4.0
USUAL_BUDGET = 1000
# Flat fading and absent devices err alike on every tone, so one round is never worth more.
MAX_LOOKS = 6.0
NOTHING_HEARD = 1e-9  # a round whose loudest tone is below this was silent

_MAX_REPEATS = 64  # of the whole payload; more would cost airtime and gain nothing
_GOOD_TURNS, _MAX_TURNS = 3, 10  # rounds to send the whole payload once
# A part's share of the tones is its weight times the square root of its length,
# which is what makes a weighted sum of the parts' errors least.
_WEIGHTS = (1.0, 0.8, 1.3, 5.0)

Slots = tuple[Ints, Ints, Floats]  # device, slot, energy


def adaptive_numerals(settings: Settings) -> NumeralEncoding:
    """E_s follows the paper's rule, up to the cap, unless it is set."""
    given = filled(settings.numerals, base=3, digits=1)
    energy = given.symbol_energy or min(NumeralEncoding(given).symbol_energy, MAX_TONE_ENERGY)
    if energy > MAX_TONE_ENERGY:
        raise InputError(
            f"numerals.symbol_energy is {energy:g}, "
            f"but the adaptive scheme sends at most {MAX_TONE_ENERGY:g} on a tone.",
            "Lower it, or raise channel.snr_db instead.",
        )
    return NumeralEncoding(filled(given, symbol_energy=energy))


def _widths(settings: Settings, lengths: list[int], per_value: list[int], table: str) -> list[int]:
    """Each part's number of tones, from its slots in all and for each value."""
    needed = math.ceil(sum(lengths) / _MAX_TURNS) + 2 * sum(per_value)
    enough = max(math.ceil(sum(lengths) / _GOOD_TURNS), needed)
    budget = settings.adaptive.tone_budget or min(max(enough, USUAL_BUDGET), MAX_TONES)
    if budget < needed:
        raise InputError(
            f"{table} need {enough} tones to cluster well, but adaptive.tone_budget is {budget}.",
            f"Set it to {enough} or more, or leave it out; or use fewer clusters or features."
            if enough <= MAX_TONES
            else f"The limit is {MAX_TONES} tones: use fewer clusters, features or numerals.",
        )
    tones = min(budget, _MAX_REPEATS * sum(lengths))
    claims = [weight * math.sqrt(length) for weight, length in zip(_WEIGHTS, lengths, strict=True)]
    spare = (tones - sum(per_value)) / sum(claims)
    widths = [
        size * (1 + int(spare * claim / size))
        for claim, size in zip(claims, per_value, strict=True)
    ]
    widths[0] += tones - sum(widths)
    return widths


@dataclass(frozen=True)
class Reading:
    """A round's totals, and how well each is known. One whose turn it was not is 0, with 0 looks.

    One look is one faded tone well above the noise: its error is as large as its value.
    """

    statistics: Floats  # size, utility and sse, flat
    pull: Floats
    baseline: float
    silent: bool
    excess: float = 0.0  # the inertia, less `baseline` for each point
    statistic_looks: Floats | float = MAX_LOOKS
    pull_looks: Floats | float = MAX_LOOKS

    @classmethod
    def of_exact(cls, totals: Totals) -> "Reading":
        statistics = np.concatenate([totals.size, totals.utility, totals.sse.ravel()])
        baseline = float(totals.sse.sum() / max(totals.size.sum(), 1))
        return cls(statistics, totals.pull, baseline, silent=not totals.size.any())


class ToneMap:
    """Which slot is on which tone. Each round, a part's slots go on where the last round ended."""

    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        numerals = adaptive_numerals(settings)
        self._code, self._symbol_energy = numerals.code, numerals.symbol_energy
        # What each of a pull's slots adds to the sum. The numeral 0 adds nothing, so it has none.
        self._weights = self._code.weights[self._code.weights != 0] / self._symbol_energy
        self._cells = np.arange(clusters * features).reshape(clusters, features)
        per_value = [1, 1, len(self._weights), 2]
        lengths = [2 * clusters, clusters * features, clusters * features * per_value[2], 2]
        table = f"{clusters} clusters of {features} features"
        widths = _widths(settings, lengths, per_value, table)
        self.slots, self.tones, self._first_pull = sum(lengths), sum(widths), sum(lengths[:2])
        self.pull_looks = widths[2] / lengths[2]  # per value and round, on average
        # Each part's slots from the first, and on for long enough that any round's are a slice.
        self._parts = [
            (length, width, sum(lengths[:part]) + np.arange(length + width) % length)
            for part, (length, width) in enumerate(zip(lengths, widths, strict=True))
        ]

    def slot_of_tone(self, round: int) -> Ints:
        return np.concatenate(
            [slots[round * width % length :][:width] for length, width, slots in self._parts]
        )

    def encode(self, sums: LocalSums, scales: Floats, round: int) -> LitTones:
        """At the devices, which keep no state and send no report."""
        slot_of_tone = self.slot_of_tone(round)
        looks, first = np.bincount(slot_of_tone, minlength=self.slots), self._first_pull
        of_sse, of_pulls = looks[first - self._cells.size : first], looks[first:-2]
        parts = (
            self._statistics(sums, self._in_turn(sums, of_sse), scales),
            self._pulls(self._in_turn(sums, of_pulls), scales),
            self._excess(sums, scales),
        )
        device, slot, energy = (np.concatenate(column) for column in zip(*parts, strict=True))
        return lit_by_slot(device, slot, energy, looks, slot_of_tone.argsort(kind="stable"))

    def _in_turn(self, sums: LocalSums, looks: Ints) -> LocalSums:
        """Of the clusters that have tones in this round, which in a wide table are few."""
        has_tones = looks.reshape(len(self._cells), -1).max(axis=1)
        return sums if has_tones.all() else sums.select(np.flatnonzero(has_tones[sums.cluster]))

    def _cells_of(self, sums: LocalSums) -> tuple[Ints, Ints]:
        cell = self._cells.take(sums.cluster, axis=0)
        return cell.ravel(), sums.device.repeat(cell.shape[1])

    def _statistics(self, sums: LocalSums, in_turn: LocalSums, scales: Floats) -> Slots:
        clusters, (cell, cell_device) = len(self._cells), self._cells_of(in_turn)
        slot = np.concatenate([sums.cluster, sums.cluster + clusters, cell + 2 * clusters])
        value = np.concatenate([sums.size, sums.utility, in_turn.sse.ravel()])
        device = np.concatenate([sums.device, sums.device, cell_device])
        return device, slot, capped_ratio(value, scales[slot])

    def _pulls(self, sums: LocalSums, scales: Floats) -> Slots:
        cell, cell_device = self._cells_of(sums)
        first, pull = self._first_pull, sums.pull.ravel()
        share = capped_ratio(np.abs(pull), scales[first:][cell], 1.0)
        if self._code.top_level == 1:  # the default: what `blend_levels` gives, but quicker
            return cell_device, first + 2 * cell + (pull > 0), self._symbol_energy * share
        value, place, weight = blend_levels(self._code, np.copysign(share, pull))
        slot = first + len(self._weights) * cell[value] + place
        return cell_device[value], slot, self._symbol_energy * weight

    def _excess(self, sums: LocalSums, scales: Floats) -> Slots:
        """Fading errs in proportion to what is sent, so leave out what the server can add back."""
        (scale, baseline), inertia = scales[-2:], sums.sse @ np.ones(sums.sse.shape[1])
        excess = np.bincount(sums.device, inertia - baseline * sums.size)
        slot = (excess > 0) + (self.slots - 2)
        return np.arange(len(excess)), slot, capped_ratio(np.abs(excess), scale)

    def read(self, heard: Heard) -> Reading:
        """At the server. It changes no state."""
        shape, scales, noise = self._cells.shape, heard.sent["scales"], heard.noise_power
        slot, first, weights = self.slot_of_tone(heard.round), self._first_pull, self._weights
        looks = np.bincount(slot, ~heard.erased, self.slots)
        energy = np.bincount(slot, heard.energy, self.slots) / np.maximum(looks, 1)
        pull = energy[first:-2].reshape(-1, len(weights)) @ weights * scales[first:-2]
        pull_looks: Floats = functools.reduce(np.minimum, looks[first:-2].reshape(len(pull), -1).T)
        pull_looks = pull_looks / (1 + 4 * float(weights @ weights) * noise**2)
        return Reading(
            statistics=energy[:first] * scales[:first],
            pull=(pull * (pull_looks > 0)).reshape(shape),
            baseline=float(scales[-1]),
            silent=bool(heard.energy.max() < NOTHING_HEARD),
            excess=float((energy[-1] - energy[-2]) * scales[-2] * bool(looks[-2] and looks[-1])),
            statistic_looks=np.minimum(looks[:first] / (1 + noise) ** 2, MAX_LOOKS),
            pull_looks=np.minimum(pull_looks, MAX_LOOKS).reshape(shape),
        )


def capped_ratio(value: Floats | Ints, scale: Floats, cap: float = MAX_TONE_ENERGY) -> Floats:
    return np.minimum(value, cap * scale) / scale  # capped first, so that it cannot overflow


def lit_by_slot(device: Ints, slot: Ints, energy: Floats, looks: Ints, tones: Ints) -> LitTones:
    """Each entry on all its slot's tones. `tones` lists each slot's `looks` tones in turn."""
    each = looks[slot] * (energy > 0)
    look = ((looks.cumsum() - looks)[slot] - each.cumsum() + each).repeat(each)
    return LitTones(device.repeat(each), tones[look + np.arange(len(look))], energy.repeat(each))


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
