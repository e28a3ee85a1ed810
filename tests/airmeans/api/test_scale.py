"""v_max: one that follows the values, one for each value, and one that does not fit."""

import numpy as np
import pytest

import airmeans
from edge_node import devices
from tests.support.plugins import write_plugin

KEYS = {"points": np.repeat([[0.5, -0.2], [0.3, -0.9], [0.4, 0.1]], 4, axis=0), "task": "means"}
KEYS["devices"] = np.arange(12) // 4
TOTAL = np.array([1.2, -1.0])


@pytest.fixture
def keys(tmp_path):
    return KEYS | {"plugins": [write_plugin(tmp_path / "mine.py")], "out": tmp_path / "run"}


@pytest.mark.parametrize("fidelity", ["simulate", "testbed"])
def test_the_scale_follows_any_size_and_what_it_sends_is_billed(keys, fidelity, caplog):
    with airmeans.open_air(fidelity=fidelity, **keys) as air:
        for gain in (1e-9, 1e12, 1):
            heard = air.sum(2, send={"gain": gain}, repeats=600)
            assert heard.total / gain == pytest.approx(TOTAL, abs=0.2)
            assert (heard.v_max, heard.clipped) == (pytest.approx(0.9 * gain), 0)
        assert abs(air.sum(2, send={"gain": 0}).total).max() < 1e-100
        assert "v_max" not in caplog.text
        assert air.sum(2, 0.45, send={"gain": 1}).clipped == pytest.approx(2 / 6)
        assert "33.3% of the values are past v_max" in caplog.text
        air.sum(2, 1e6, send={"gain": 1}, repeats=20_000)
        assert "noise drowns them" in caplog.text
    cost = airmeans.load_run(keys["out"]).summary["cost"]
    assert (cost["link_numbers"], cost["broadcast_numbers"]) == (4 * 3, 6 + 4)


def test_each_value_may_have_a_scale_of_its_own(keys):
    with airmeans.open_air(channel={"model": "exact"}, **keys) as air:
        heard = air.sum(2, [0.35, 1])
    assert heard.total == pytest.approx([1.0, -1.0])
    assert (heard.v_max.tolist(), heard.clipped) == ([0.35, 1], pytest.approx(2 / 6))


@pytest.mark.parametrize("model", ["awgn", "flat", "selective"])
def test_adding_the_devices_in_blocks_changes_no_sum(keys, model, monkeypatch):
    def total():
        with airmeans.open_air(channel={"model": model}, **keys | {"out": None}) as air:
            return air.sum(50, send={"size": 50}).total

    whole = total()
    monkeypatch.setattr(devices, "_TONES_AT_ONCE", 1)
    monkeypatch.setattr(devices, "_PRECISE_VALUES", 1)
    assert total() == pytest.approx(whole, abs=1e-5)


def test_a_simulation_waits_for_a_slow_task(tmp_path):
    body = "import time\nairmeans.register_task('slow', lambda node, sent: time.sleep(0.03) or 1)"
    keys = {"plugins": [write_plugin(tmp_path / "slow.py", body)], "channel": {"model": "exact"}}
    with airmeans.open_air(task="slow", network={"deadline_s": 0.001}, **keys) as air:
        assert air.sum(1).total.tolist() == [5]
