"""Each encoding against its error law, which is written out here and shares no code with it."""

import math

import numpy as np
import pytest

import airmeans

VALUES = np.random.default_rng(1).uniform(-0.7, 1, (12, 60))


def numerals(values):
    level = np.floor(12 * values + 12.5).astype(int)
    lit = np.stack([level % 5, level // 5], axis=-1)[..., None] == np.arange(5)
    weights = np.outer([1, 5], np.arange(5) - 2).ravel() / 12 / 5**0.5
    return 5**0.5 * lit.reshape(*values.shape, 10), weights, (level - 12) / 12


# Each gives the energies (devices, values, tones), the tones' weights, and the values as sent.
LINEAR = {
    "numerals": numerals,
    "two-tone": lambda v: (2 * np.stack([v, -v], -1).clip(0), np.array([0.5, -0.5]), v),
    "offset": lambda v: ((v[..., None] + 1) / 2, np.array([2.0]), v),
}


def variance(energy, weights, noise_power, channel):
    per_tone = (energy.sum(axis=0) + noise_power) ** 2
    if channel == "selective":
        return per_tone @ weights**2
    awgn = (per_tone - (energy**2).sum(axis=0)) @ weights**2
    return awgn + (((energy @ weights) ** 2).sum(axis=0) if channel == "flat" else 0)


@pytest.mark.parametrize("encoding", LINEAR)
@pytest.mark.parametrize("channel", ["awgn", "flat", "selective"])
@pytest.mark.parametrize("snr_db", [0, 20])
def test_the_estimate_is_unbiased_and_follows_the_error_law(encoding, channel, snr_db):
    trials, keys = 1500, {"v_max": 1, "channel": channel, "snr_db": snr_db, "encoding": encoding}
    energy, weights, sent = LINEAR[encoding](VALUES)
    sums = [airmeans.air_sum(VALUES, seed=seed, **keys) for seed in range(trials)]
    errors = np.array(sums) - sent.sum(axis=0)
    law = variance(energy, weights, 10 ** (-snr_db / 10), channel)
    assert np.abs(errors.mean(axis=0) / np.sqrt(law / trials)).max() < 4.5
    assert errors.var(axis=0).sum() / law.sum() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("ayes", [0, 3, 7])
def test_a_vote_under_fading_goes_to_each_side_in_proportion_to_its_energy(ayes):
    """Of two exponential energies with means a and b, the first is larger a/(a + b) of the time."""
    values = np.repeat(np.where(np.arange(9) < ayes, 0.01, -0.9)[:, None], 20_000, axis=1)
    total = airmeans.air_sum(values, v_max=2, encoding="vote", channel="selective", snr_db=0)
    assert set(total) == {-18, 18}
    chance = (2 * ayes + 1) / (2 * 9 + 2)
    assert np.mean(total > 0) == pytest.approx(chance, abs=4 * math.sqrt(0.25 / 20_000))


@pytest.mark.parametrize("encoding", ["two-tone", "offset"])
def test_values_are_clipped_to_v_max(encoding):
    total = airmeans.air_sum([[5.0, -5, 1]], v_max=2, encoding=encoding, snr_db=300)
    assert total == pytest.approx([2, -2, 1])


def test_an_unknown_encoding_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"only numerals, two-tone.*\nDid you mean two-tone"):
        airmeans.air_sum(VALUES, encoding="twotone")
