"""Who is counted in a sum must be who was heard, in pages and in frames."""

import re

import numpy as np
import pytest

import airmeans
from common.protocol import messages as m
from tests.support import faults
from tests.support.memory_lab import MemoryLab
from tests.support.plugins import write_plugin
from tests.support.sums import one_sum, true_weights

STILL = {"air.preset": "lab", "air.interferer_probability": 0}
SIZES = pytest.mark.parametrize("size", [2500, 8000], ids=["pages", "frames"])


@SIZES
def test_nodes_that_muted_themselves_while_waiting_for_a_slow_one_are_heard_again(size):
    lab, waited = MemoryLab("bench", {"air.preset": "room", "data.devices": 3}), []

    def keep_the_others_waiting(reply):
        if isinstance(reply, m.Ready) and lab.nodes["d3"].transmitter.playing and not waited:
            waited.extend(lab.nodes[name].transmitter.mute() for name in ("d1", "d2"))
        return reply

    with lab.link() as link:
        one_sum(link, 1, size)
        lab.nodes["d3"].tamper = keep_the_others_waiting
        summed, total, _ = one_sum(link, 2, size)
    (spoilt,) = summed.rejected
    assert (spoilt.verdict.fault, spoilt.verdict.culprits) == ("missing", ["d1", "d2"])
    assert true_weights(link, summed, total, 2).min() > 0.15


@SIZES
def test_survivors_keep_their_weights_beside_a_radio_that_loops_on(size, caplog):
    lab, weights = MemoryLab("bench", STILL | {"data.devices": 4}), []
    faults.kill_while_looping(lab, 2)
    with lab.link() as link:
        for round in range(1, 9):
            summed, total, _ = one_sum(link, round, size)
            weights += [true_weights(link, summed, total, round)] * (round > 1)
    assert np.mean(weights, axis=0) == pytest.approx([1, 1, 1], abs=0.1)
    assert "node 'd3' is frozen" in caplog.text


@SIZES
def test_a_looping_radio_that_comes_out_of_a_fade_is_still_the_one_blamed(size, caplog):
    lab = MemoryLab("bench", STILL | {"data.devices": 4})
    path = lab.air.path("d3")

    def fade(by):
        path.taps *= by
        path._tables.clear()

    faults.kill_while_looping(lab, 2)
    with lab.link() as link:
        one_sum(link, 1, size)
        fade(1e-3)
        one_sum(link, 2, size)
        assert "frozen" not in caplog.text
        fade(4e3)
        sums = [one_sum(link, round, size)[0] for round in (3, 4, 5)]
    assert [list(each.answers) for each in sums] == [["d1", "d2", "d4"]] * 3
    assert re.findall(r"node '(..)' is frozen", caplog.text) == ["d3"]
    assert sum(each.faults.total() for each in sums) <= 3


@pytest.mark.parametrize(("seed", "size"), [(0, 600), (1, 600), (7, 600), (1, 6000)])
def test_in_a_busy_room_no_healthy_node_is_blamed_for_it(seed, size, caplog):
    lab = MemoryLab("bench", {"air.preset": "busy", "data.devices": 4, "seed": seed})
    faults.kill_while_looping(lab, 6)
    with lab.link() as link:
        sums = [one_sum(link, round, size)[0] for round in range(1, 21)]
    assert [len(each.answers) for each in sums] == [4] * 5 + [3] * 15
    assert not any(f"'{name}'" in caplog.text for name in ("d1", "d2", "d4"))
    times_s = [each.bench_s for each in sums]
    assert np.mean(times_s[6:]) < 2 * np.mean(times_s[:5])


@SIZES
def test_each_nodes_measured_weight_is_its_true_one(size):
    lab = MemoryLab("bench", STILL)
    faults.weaken(lab)
    with lab.link() as link:
        summed, total, _ = one_sum(link, 1, size)
    measured = summed.weights
    assert measured["d3"] == pytest.approx(10**-1.2, rel=0.4)
    assert [*measured.values()] == pytest.approx(true_weights(link, summed, total, 1), abs=0.2)


def test_a_simulated_node_counts_whole(tmp_path):
    plugins = [write_plugin(tmp_path / "mine.py")]
    with airmeans.open_air("bench", task="means", plugins=plugins) as air:
        assert (heard := air.sum(2, 100)).weights == dict.fromkeys(heard.nodes, 1.0)
