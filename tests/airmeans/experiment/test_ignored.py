"""Changing the fidelity alone changes nothing in silence."""

import pytest

import airmeans
from airmeans.experiment.defaults import resolved
from airmeans.experiment.ignored import warn_of_ignored

REAL = {"radio.backend": "pluto", "radio.carrier_hz": 915e6}


@pytest.mark.parametrize(
    ("fidelity", "keys", "named"),
    [
        ("simulate", {"air.preset": "room"}, '"air.preset":'),
        ("simulate", {"air.preset": "room", "air.spurs": 1}, '"air.preset", "air.spurs":'),
        ("simulate", {"radio.max_symbols": 1}, '"radio.max_symbols":'),
        ("simulate", {"nodes": {"a": {"max_tx_gain_db": -9}}}, '"nodes.a.max_tx_gain_db":'),
        ("simulate", {"learn.repeats": 2}, '"learn.repeats": its job is kmeans'),
        ("testbed", {"channel.model": "flat"}, '"channel.model":'),
        ("testbed", {"channel.phase_error_deg": 5}, '"channel.phase_error_deg":'),
        ("server", REAL | {"air.preset": "lab"}, '"air.preset": the air is real'),
        ("server", REAL | {"channel.model": "selective"}, '"channel.model":'),
        ("simulate", {"channel.model": "selective", "network.dropout": 0.1, "nodes": ["a"]}, None),
        ("testbed", {"air.preset": "room", "channel.model": "selective"}, None),
        ("testbed", {"channel.model": "flat", "data.devices_per_node": 2}, None),
    ],
)
def test_what_a_fidelity_ignores_is_named(fidelity, keys, named, caplog):
    warn_of_ignored(resolved(airmeans.Experiment("bench", keys)._settings), fidelity)
    assert len(caplog.messages) == bool(named)
    assert not named or f"ignores {named}" in caplog.text


def test_a_stored_simulation_runs_again_without_a_word(tmp_path, caplog):
    airmeans.simulate("bench", rounds=1, out=tmp_path, channel={"model": "selective"})
    airmeans.simulate(tmp_path / "experiment.yaml")
    assert "ignores" not in caplog.text
    airmeans.simulate(tmp_path / "experiment.yaml", air={"preset": "room"})
    assert 'ignores "air.preset":' in caplog.text
