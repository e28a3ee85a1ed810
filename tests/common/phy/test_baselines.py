"""The coherent encodings and dither against their theory, which shares no code with them."""

import math

import numpy as np
import pytest
from scipy import special, stats

import airmeans
from tests.support.plugins import write_plugin

CUT_OFF = 0.1
VALUES = np.random.default_rng(1).uniform(-0.7, 1, (12, 60))


@pytest.mark.parametrize("channel", ["awgn", "flat", "selective"])
@pytest.mark.parametrize(("snr_db", "error_deg"), [(0, 0), (20, 0), (20, 40)])
def test_inversion_has_the_bias_and_the_error_of_its_theory(channel, snr_db, error_deg):
    keys = {"channel": channel, "snr_db": snr_db, "phase_error_deg": error_deg, "v_max": 1}
    sums = [airmeans.air_sum(VALUES, seed=n, encoding="inversion", **keys) for n in range(500)]
    symbols, fades = VALUES.view(complex), channel != "awgn"
    sends, shrinks = math.exp(-CUT_OFF * fades), math.exp(-(math.radians(error_deg) ** 2) / 2)
    gain = 1 / (abs(symbols) ** 2).mean(axis=1).max() / (special.exp1(CUT_OFF) if fades else 1)
    law = (abs(symbols) ** 2).sum(axis=0) * (1 / sends - shrinks**2)
    law += 10 ** (-snr_db / 10) / gain / sends**2
    errors = np.array(sums).view(complex) - shrinks * symbols.sum(axis=0)
    assert (abs(errors.mean(axis=0)) / np.sqrt(law / len(sums))).max() < 3.5
    assert np.mean(abs(errors) ** 2) / law.mean() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("ayes", [3, 5])
def test_obda_is_a_noisy_majority_of_those_whose_channel_is_good(ayes):
    values = np.repeat(np.where(np.arange(7) < ayes, 0.01, -0.9)[:, None], 20_001, axis=1)
    total = airmeans.air_sum(values, v_max=2, encoding="obda", channel="selective", snr_db=0)
    assert (set(total), len(total)) == ({-14, 14}, 20_001)
    sends, deviation = math.exp(-CUT_OFF), math.sqrt(special.exp1(CUT_OFF))
    yes, no = np.ogrid[: ayes + 1, : 8 - ayes]
    chances = stats.binom.pmf(yes, ayes, sends) * stats.binom.pmf(no, 7 - ayes, sends)
    chance = (chances * stats.norm.cdf((yes - no) / deviation)).sum()
    assert np.mean(total > 0) == pytest.approx(chance, abs=4 * math.sqrt(0.25 / 20_000))


@pytest.mark.parametrize("encoding", ["vote", "obda"])
def test_a_vote_on_the_exact_channel_is_the_noiseless_majority(encoding):
    values = [[0.01, -0.01, 0], [0.01, -0.01, 1], [-1, 1, -1]]
    assert airmeans.air_sum(values, encoding=encoding, channel="exact").tolist() == [3, -3, 0]


def test_dither_owes_what_it_cannot_send_and_errs_as_energies_do(tmp_path):
    """The running total lags by what is owed, a geometric number of rounds with a mean of 1."""
    body = "airmeans.register_task('own', lambda node, sent: np.resize(node.points, 4000))"
    keys = {"task": "own", "plugins": [write_plugin(tmp_path / "own.py", body)]}
    keys |= {"points": [[0.1], [0.1], [-0.1]], "devices": [0, 1, 2]}
    with airmeans.open_air(channel={"model": "selective", "snr_db": 10}, **keys) as air:
        heard = [air.sum(4000, 1, encoding="dither") for _ in range(30)]
    assert heard[0].tones == 4000
    assert sum(each.total for each in heard).mean() == pytest.approx(0.1 * 29, abs=0.1)
    # In the first round, half the tones carry 0.2 and the others 0.1; |y|² is exponential.
    assert np.mean(heard[0].total ** 2) == pytest.approx(
        np.mean([sent**2 + (sent + 0.1) ** 2 for sent in (0.2, 0.1)]), rel=0.12
    )


def test_inversion_is_refused_with_two_antennas():
    with pytest.raises(ValueError, match=r"one antenna\.\nSet channel.antennas to 1"):
        airmeans.air_sum(VALUES, encoding="inversion", antennas=2)
