"""A node's gains: the ceiling at the top, and the digital back-off at the bottom."""

import dataclasses

import numpy as np
import pytest

from common.errors import InputError
from edge_server.link.linktest import run_linktest
from hardware.air.loopback import LoopbackRadio
from hardware.safety import TransmitLimits, Transmitter
from tests.support.memory_lab import MemoryLab
from tests.support.radios import CARRIER_HZ, RATE_HZ, WatchedAir, tone


class Advertising(LoopbackRadio):
    def __init__(self, air, name, range_db):
        super().__init__(air, name)
        self._range_db = range_db

    def tune(self, *tuning):
        return dataclasses.replace(super().tune(*tuning), tx_gain_range_db=self._range_db)


def tuned(air, range_db, ceiling_db=None):
    limits = TransmitLimits(None, ceiling_db, RATE_HZ)
    transmitter = Transmitter(lambda: Advertising(air, "a", range_db), limits)
    return transmitter, transmitter.tune(CARRIER_HZ, RATE_HZ).tx_gain_range_db


def sent_db(air, samples):
    antenna, sent = air.on_air["a"]
    return antenna.gain_db + 20 * np.log10(np.abs(sent).max() / np.abs(samples).max())


@pytest.mark.parametrize(
    ("range_db", "ceiling_db", "expected_db"),
    [
        ((-90, 89750), -20, -20),
        ((-90, np.nan), -20, -20),
        ((-90, -30), -20, -30),
        ((0, 0), None, -10),
    ],
)
def test_no_advertised_range_lifts_the_ceiling(range_db, ceiling_db, expected_db):
    transmitter, _ = tuned(air := WatchedAir(), range_db, ceiling_db)
    transmitter.play(tone(3), 100, 0, None)
    assert sent_db(air, tone(3)) == pytest.approx(expected_db, abs=1e-3)


@pytest.mark.parametrize("range_db", [(0, 89750), (np.nan, 0)])
def test_a_range_above_the_ceiling_is_doubted(range_db):
    with pytest.raises(InputError, match="higher ceiling could mean full power"):
        tuned(WatchedAir(), range_db, -10)


@pytest.mark.parametrize("samples", [tone(3, 0.01), tone(3, 0.5) + tone(4, 0.3)])
def test_the_back_off_follows_the_gain_and_never_the_waveform(samples):
    transmitter, range_db = tuned(air := WatchedAir(), (-31.5, 0))
    assert range_db == (-61.5, -10)
    for asked_db, expected_db in ((-20, -20), (-45, -45), (-100, -61.5)):
        transmitter.play(samples, asked_db, 0, None)
        assert air.on_air["a"][0].gain_db == max(expected_db, -31.5)
        assert sent_db(air, samples) == pytest.approx(expected_db, abs=1e-3)


def test_31_db_of_gain_levels_paths_45_db_apart():
    lab = MemoryLab("bench", {"air.preset": "lab"})
    for (name, node), loss_db in zip(lab.nodes.items(), np.linspace(15, 60, 5), strict=True):
        node.radio = Advertising(lab.air, name, (-31.5, 0))
        taps = lab.air.path(name).taps
        taps *= 10 ** (-loss_db / 20) / np.linalg.norm(taps)
    with lab.link() as link:
        result = run_linktest(link, 20, 50).result
    assert result["passed"], result["causes"]
    assert max(abs(node["power_db"]) for node in result["nodes"].values()) < 1


def test_the_link_knows_a_coarse_converter_from_its_radio():
    with MemoryLab("bench", {"air.preset": "lab", "air.converter_bits": 8}).link() as link:
        receiver = link.receiver
        rounding = (2 / 2**8) ** 2 / 6 / 1024 / 10 ** (receiver.gain_db / 10)
        assert receiver.converter_noise == pytest.approx(rounding, rel=1e-6, abs=0)
