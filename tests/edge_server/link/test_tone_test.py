import pytest
from msgspec.structs import replace

from edge_server.link.linktest import run_linktest
from edge_server.link.tone_test import largest_fault, run_tone_test
from tests.support.faults import RADIO_FAULTS, spoil_radio
from tests.support.memory_lab import MemoryLab

ROOM = {"air.preset": "room", "data.devices": 3}


def examined(lab):
    with lab.link() as link:
        gain_db, levels = link.receiver.gain_db, run_tone_test(link).levels(link.grid)
        assert link.receiver.gain_db == gain_db
        assert not any(node.transmitter.playing for node in lab.nodes.values())
    return levels, largest_fault(link.grid, levels)


@pytest.mark.parametrize("kind", RADIO_FAULTS)
def test_one_faulty_radio_is_named_with_its_fault(kind):
    spoil_radio(lab := MemoryLab("bench", ROOM), "d2", **RADIO_FAULTS[kind])
    _, (named, words) = examined(lab)
    assert named == kind
    assert "node 'd2'" in words
    assert "nodes show it" not in words


def test_levels_are_those_of_the_air_and_the_servers_images_are_its_own():
    lab = MemoryLab("bench", ROOM | {"air.sideband_db": -25})
    spoil_radio(lab, "(server)", iq_imbalance=1.0)
    levels, (named, words) = examined(lab)
    assert named == "server_images"
    assert "the server's radio" in words
    assert [x["sidebands"] for x in levels.values()] == pytest.approx([-25] * 3, abs=1.5)


@pytest.mark.parametrize(
    "keys",
    [
        {"air.preset": "busy", "radio.carrier_hz": 2.44e9},
        {"air.preset": "ideal", "radio.framing": "burst", "channel.antennas": 2},
        {"air.compression_db": -5, "air.iq_imbalance": 0.087, "air.phase_noise_deg": 3},
    ],
)
def test_sound_radios_are_heard_and_not_blamed(keys):
    levels, fault = examined(MemoryLab("bench", ROOM | keys))
    assert fault is None
    assert ["drift" in each for each in levels.values()] == [True] * 3


def test_a_node_that_dies_in_its_turn_is_passed_over():
    with (lab := MemoryLab("bench", ROOM)).link() as link:
        lab.nodes["d2"].dead = True
        assert set(run_tone_test(link).captures) == {"d1", "d3"}


def test_a_failure_that_the_tones_do_not_explain_is_called_unknown():
    lab = MemoryLab("bench", ROOM | {"air.preset": "lab"})
    with lab.link() as link:
        for node in lab.nodes.values():  # pages, but not probes, come out 40 kHz too high
            handle = node.agent._play
            node.agent._play = lambda joined, order, symbols, handle=handle: handle(
                joined, replace(order, offset_hz=order.offset_hz + 40e3), symbols
            )
        result = run_linktest(link, 3, 20).result
    assert result["fault"] is None
    assert "The cause is not known" in result["causes"][-1]
    assert "warm" not in " ".join(result["causes"])


def test_a_measured_fault_fails_the_link_test_and_comes_before_its_symptoms():
    keys = {"air.preset": "lab", "air.compression_db": -55, "data.devices": 2}
    with MemoryLab("bench", keys).link() as link:
        cause, *symptoms = run_linktest(link, 4, 50).result["causes"]
    assert cause.startswith("Compression: ")
    assert all(symptom.startswith("Perhaps as a result: ") for symptom in symptoms)
