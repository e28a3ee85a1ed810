import re

import numpy as np
import pytest

from common.errors import InputError
from common.kmeans.adaptive.tone_map import ToneMap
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
    by_device = np.full(tones.tones, -1)
    for slot, (first, looks) in enumerate(tones.tones_of_slot(round).T):
        by_device[first + tones.stride[slot] * np.arange(looks)] = slot
    assert tones.tones_of_slot(round)[1].sum() == tones.tones
    assert by_device.tolist() == tones.slot_of_tone(round).tolist()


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
