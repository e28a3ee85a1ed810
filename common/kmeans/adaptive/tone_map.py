"""The tones of the adaptive scheme: what a round carries, and where.

The payload has four parts. Each is a list of *slots*, and has a share of the tones on which its
slots go round and round: a short list repeats within a round, a long one takes several rounds.

    part      slots                                      a device's energy
    tallies   size of each cluster, then its utility     value / scale
    sse       one per cluster and feature                value / scale
    pull      (β - 1)·D per cluster and feature          E_s, shared between two levels
    excess    one for each sign                          |own inertia - baseline·own size| / scale

The broadcast's `scales` holds one scale per value in that order, and then the baseline.
"""

import math

import numpy as np

from common.arrays import Floats, Ints
from common.errors import InputError
from common.limits import MAX_TONES
from common.phy.encodings import NumeralEncoding
from common.phy.numerals import NumeralCode
from common.settings.experiment import Settings, filled

MAX_TONE_ENERGY = 4.0
USUAL_BUDGET = 1000

_MAX_REPEATS = 64  # of the whole payload; more would cost airtime and gain nothing
_GOOD_TURNS, _MAX_TURNS = 3, 10  # rounds to send the whole payload once
# A part's share of the tones is its weight times the square root of its length,
# which is what makes a weighted sum of the parts' errors least.
_WEIGHTS = (1.0, 0.8, 1.3, 5.0)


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


def _lengths_and_widths(
    settings: Settings, clusters: int, features: int
) -> tuple[list[int], list[int]]:
    """Each part's number of slots, and of tones."""
    code = adaptive_numerals(settings).code
    per_value = [1, 1, (code.base - 1) * code.digits, 2]
    values = [2 * clusters, clusters * features, clusters * features, 1]
    lengths = [count * size for count, size in zip(values, per_value, strict=True)]
    needed = math.ceil(sum(lengths) / _MAX_TURNS) + 2 * sum(per_value)
    enough = max(math.ceil(sum(lengths) / _GOOD_TURNS), needed)
    budget = settings.adaptive.tone_budget or min(max(enough, USUAL_BUDGET), MAX_TONES)
    if budget < needed:
        raise InputError(
            f"{clusters} clusters of {features} features need {enough} tones to cluster well, "
            f"but adaptive.tone_budget is {budget}.",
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
    return lengths, widths


class ToneMap:
    """Which slot is on which tone. Each round, a part's slots go on where the last round ended."""

    def __init__(self, settings: Settings, clusters: int, features: int) -> None:
        lengths, widths = _lengths_and_widths(settings, clusters, features)
        self.slots, self.tones = sum(lengths), sum(widths)
        self.first_pull_slot = lengths[0] + lengths[1]
        self.pull_looks = widths[2] / lengths[2]  # per value and round, on average
        self.stride: Ints = np.repeat(lengths, lengths)  # from one of a slot's tones to the next
        # Tables for a round that starts at slot 0, long enough for any other to be a slice.
        self._slot_tables: list[tuple[int, int, Ints]] = []
        self._tone_tables: list[tuple[int, int, Ints]] = []
        for part, (length, width) in enumerate(zip(lengths, widths, strict=True)):
            slot = sum(lengths[:part]) + np.arange(length + width) % length
            place = np.arange(2 * length) % length
            looks = width // length + (place < width % length)
            self._slot_tables.append((length, width, slot))
            self._tone_tables.append((length, width, np.stack([sum(widths[:part]) + place, looks])))

    def slot_of_tone(self, round: int) -> Ints:
        return np.concatenate(
            [table[round * width % length :][:width] for length, width, table in self._slot_tables]
        )

    def tones_of_slot(self, round: int) -> Ints:
        """Two rows: each slot's first tone, and how many tones it has in this round."""
        parts = [
            table[:, -round * width % length :][:, :length]
            for length, width, table in self._tone_tables
        ]
        return np.concatenate(parts, axis=1)


def silent_zero_weights(code: NumeralCode) -> Floats:
    """What each of a pull's slots adds to the sum. The numeral 0 adds nothing, so it has none."""
    weights: Floats = code.weights[code.weights != 0]
    return weights
