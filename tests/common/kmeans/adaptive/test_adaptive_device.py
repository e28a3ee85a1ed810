import numpy as np
import pytest

from common.kmeans.adaptive.tone_map import blend_levels
from common.kmeans.scheme import Heard, Holding
from common.kmeans.schemes import new_scheme
from common.phy.numerals import NumeralCode
from common.randomness import device_ids
from tests.support.adaptive import Rig, blobs, strips

POINTS = blobs([[0, 0, 5], [9, 1, 0], [3, 8, 2], [12, 9, 9]])
IDS = device_ids("abcde")
CODES = [(3, 1), (5, 1), (3, 2), (5, 3)]


def a_round(keys=None, after=30):
    rig = Rig(POINTS, 4, keys, devices=strips(POINTS, len(IDS)), survey=False)
    rig.run(after)
    sent = rig.server.broadcast(after + 1)
    sums = rig.link._devices.points.sums(sent["centroids"], utility=True)
    return rig, new_scheme(rig.settings, 4, 3), sent, sums


def as_set(lit):
    return set(zip(lit.device.tolist(), lit.tone.tolist(), lit.energy.tolist(), strict=True))


@pytest.mark.parametrize(("base", "digits"), CODES)
def test_blended_levels_add_up_to_the_value(base, digits):
    code = NumeralCode(base, digits)
    shares = np.concatenate([[-1, 0, 1, 1e-9], np.random.default_rng(0).uniform(-1, 1, 200)])
    value, place, weight = blend_levels(code, shares)
    total = np.bincount(value, weight * code.weights[code.weights != 0][place], len(shares))
    assert total == pytest.approx(shares, abs=1e-12)
    assert 1 not in value  # zero is silent


@pytest.mark.parametrize(("base", "digits"), CODES)
def test_the_mean_energies_decode_to_the_exact_totals(base, digits):
    keys = {"numerals.base": base, "numerals.digits": digits, "numerals.symbol_energy": 2.5}
    rig, half, sent, sums = a_round(keys)
    sent["scales"] *= 1000  # nothing clips
    lit = half.map.encode(sums, sent["scales"], 31)
    energy = np.bincount(lit.tone, lit.energy, half.tones())
    heard = Heard(31, sent, energy, 0.0, 5, 1.0, None, np.zeros(len(energy), bool))
    reading, exact = rig.server.map.read(heard), sums.totals(4)
    statistics = np.concatenate([exact.size, exact.utility, exact.sse.ravel()])
    assert reading.statistics == pytest.approx(statistics, abs=1e-9)
    assert reading.pull == pytest.approx(exact.pull, abs=1e-9)
    assert reading.baseline * len(POINTS) + reading.excess == pytest.approx(exact.sse.sum())


@pytest.mark.parametrize(("base", "digits"), CODES)
@pytest.mark.parametrize("budget", [60, 1000])
@pytest.mark.parametrize("shrink", [1, 1e-300])
def test_a_device_keeps_within_its_plan_whatever_the_scales(base, digits, budget, shrink):
    keys = {"numerals.base": base, "numerals.digits": digits, "adaptive.tone_budget": budget}
    _, half, sent, sums = a_round(keys, after=3)
    sent["scales"] *= shrink
    with np.errstate(over="raise"):
        lit = half.map.encode(sums, sent["scales"], 31)
    assert 0 <= lit.tone.min() <= lit.tone.max() < half.tones()
    assert len(set(zip(lit.device, lit.tone, strict=True))) == len(lit.tone)
    assert 0 < lit.energy.min() <= lit.energy.max() <= 4
    assert not half.encode_all(Holding(None, lambda: sums, None), sent, 31)[1].size


def test_empty_pairs_light_nothing():
    _, half, sent, sums = a_round()
    padded = sums.with_empty_pairs(len(IDS) + 1, 4)
    assert as_set(half.map.encode(padded, sent["scales"], 31)) == as_set(
        half.map.encode(sums, sent["scales"], 31)
    )
    assert not as_set(half.map.encode(sums.select(np.arange(0)), sent["scales"], 31))


def test_a_node_alone_sends_what_it_sends_in_the_simulator():
    _, half, sent, sums = a_round()
    own = sums.select(np.flatnonzero(sums.device == 2))
    alone = half.map.encode(own._replace(device=own.device * 0), sent["scales"], 31)
    together = as_set(half.map.encode(sums, sent["scales"], 31))
    assert as_set(alone) == {(0, tone, energy) for device, tone, energy in together if device == 2}
