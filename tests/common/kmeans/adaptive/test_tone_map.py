import re

import numpy as np
import pytest

from common.errors import InputError
from common.kmeans.adaptive.tone_map import ToneMap
from common.kmeans.local_sums import LocalSums
from common.kmeans.schemes import new_scheme
from tests.support.adaptive import settings_with

SHAPES = [(1, 1), (3, 13), (100, 2), (10, 64), (100, 30)]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_plan_fits_the_default_budget_and_needs_no_control_link(shape):
    plan = new_scheme(settings_with(), *shape)
    assert plan.tones() <= (1000 if shape != (100, 30) else 9202 / 3 + 1)
    assert plan.reported() == 0


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("round", [1, 2, 977, 10_000_000])
def test_both_ends_agree_on_where_each_slot_is(shape, round):
    tones = ToneMap(settings_with(), *shape)
    clusters, features = shape
    rng, scales = np.random.default_rng(0), np.ones(2 * clusters * (1 + features) + 2)
    (size, utility), (pull, sse) = rng.random((2, clusters)), rng.random((2, *shape))
    sums = LocalSums(np.zeros(clusters, int), np.arange(clusters), size, pull, sse, utility)
    excess = min(abs(sse.sum() - size.sum()), 4) * np.eye(2)[int(sse.sum() > size.sum())]
    by_sign = np.stack([0 * pull, 3**0.5 * pull], axis=-1)
    of_slot = np.concatenate([size, utility, sse.ravel(), by_sign.ravel(), excess])
    sent = tones.encode(sums, scales, round).summed(tones.tones)
    assert sent == pytest.approx(of_slot[tones.slot_of_tone(round)])


@pytest.mark.parametrize("shape", SHAPES)
def test_a_refusal_names_a_budget_that_sends_every_slot_in_turn(shape):
    with pytest.raises(InputError, match=r"adaptive\.tone_budget is 5\b") as refusal:
        new_scheme(settings_with({"adaptive.tone_budget": 5}), *shape)
    needed = int(re.search(r"need (\d+) tones", str(refusal.value))[1])
    tones = ToneMap(settings_with({"adaptive.tone_budget": needed}), *shape)
    assert tones.tones == needed
    sent = np.concatenate([tones.slot_of_tone(round) for round in range(1, 8)])
    assert set(sent) == set(range(tones.slots))


def test_a_problem_beyond_any_budget_names_the_limit():
    with pytest.raises(InputError, match="The limit is"):
        new_scheme(settings_with(), 10_000, 4096)


def test_symbol_energy_follows_the_papers_rule_up_to_the_cap():
    assert settings_with().numerals.symbol_energy == pytest.approx(3**0.5)
    assert settings_with({"numerals.base": 25}).numerals.symbol_energy == 4
    with pytest.raises(InputError, match=r"numerals\.symbol_energy is 5"):
        settings_with({"numerals.symbol_energy": 5})
