"""No bad capture is used: each is caught, counted and taken again."""

import numpy as np
import pytest

from airmeans.cli.commands.run import conclude
from airmeans.results.run import load_run
from common.errors import PeerError, PluginError, RadioError
from common.kmeans.start import Start
from common.phy.encodings import TwoTone, register_encoding
from common.protocol import messages as m
from edge_server.link.linktest import run_linktest
from edge_server.store.checkpoint import read_checkpoint
from hardware.air.port import Antenna
from hardware.radio import Capture
from tests.support.memory_lab import MemoryLab

QUIET_LAB = {
    "air.preset": "lab",
    "air.interferer_probability": 0,
    "scheme": "paper",
    "audit": True,
    "rounds": 12,
}


def retakes(run):
    return {fault: n for fault, n in run.summary["radio"]["retakes"].items() if n}


def spoil_next_capture(lab, spoil):
    capture = lab.server_radio.capture

    def once(*arguments):
        lab.server_radio.capture = capture
        return spoil(capture(*arguments).samples)

    lab.server_radio.capture = once


def freeze_in_mid_loop(node):
    def freeze(reply):
        node.frozen = isinstance(reply, m.Ready) and reply.round == 4
        return reply

    node.tamper = freeze


@pytest.mark.parametrize("framing", ["cyclic", "burst"])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_healthy_bench_raises_no_alarm(tmp_path, framing, seed):
    keys = {"radio.framing": framing, "seed": seed, "scheme": "adaptive", "rounds": 40}
    assert retakes(MemoryLab("bench", QUIET_LAB | keys).run(tmp_path)) == {}


def test_a_frozen_node_is_named_and_its_signal_kept_out_of_the_sum(tmp_path):
    lab = MemoryLab("bench", QUIET_LAB | {"rounds": 60})
    freeze_in_mid_loop(lab.nodes["d3"])
    run = lab.run(tmp_path)
    assert retakes(run) == {"missing": 1}
    assert "missing ('d3')" in (tmp_path / "events.log").read_text()
    assert "node 'd3' is frozen and still on the air" in (tmp_path / "events.log").read_text()
    assert run.rounds["devices"].tolist() == [5] * 3 + [4] * 57
    assert run.rounds["captures"].sum() == 63  # two of them listen for it
    assert run.summary["radio"]["pages_with_background_subtracted"] == 57


@pytest.mark.parametrize("seed", range(4))
def test_a_node_that_freezes_on_a_crowded_page_is_named(tmp_path, seed):
    lab = MemoryLab("bench", {"air.preset": "lab", "rounds": 7, "seed": seed})
    freeze_in_mid_loop(lab.nodes["d3"])
    lab.run(tmp_path)
    assert "node 'd3' is frozen and still on the air" in (tmp_path / "events.log").read_text()


def test_subtracting_a_frozen_node_leaves_the_sum_unbiased():
    lab = MemoryLab("bench", QUIET_LAB)
    freeze_in_mid_loop(lab.nodes["d3"])
    with lab.link() as link:
        result = run_linktest(link, 60, 50).result
    assert result["retakes"] == {"missing": 1}
    assert abs(result["gain_error"]) < 0.1
    assert result["rms_error"] < 1.3 * result["law_selective"]


def test_a_radio_that_answers_but_loops_an_old_round_is_left_out(tmp_path):
    lab = MemoryLab("bench", QUIET_LAB)
    radio = lab.nodes["d2"].radio

    def stick(reply):
        if isinstance(reply, m.Ready) and reply.round == 3:
            radio.loop = radio.mute = lambda *arguments: None
        return reply

    lab.nodes["d2"].tamper = stick
    run = lab.run(tmp_path)
    assert retakes(run)["stale"] >= 1
    assert run.rounds["devices"].tolist() == [5] * 3 + [4] * 9


def test_a_node_whose_signal_is_missing_does_not_count(tmp_path):
    lab = MemoryLab("bench", QUIET_LAB)

    def pull_antenna(round):
        if round == 5:
            lab.nodes["d1"].radio.loop = lambda *arguments: None

    run = lab.run(tmp_path, pull_antenna)
    assert retakes(run) == {"missing": 2}
    assert run.rounds["devices"].tolist() == [5] * 5 + [4] * 7


def test_with_every_radio_muted_the_centroids_stay_and_the_run_says_why(tmp_path):
    lab = MemoryLab("bench", QUIET_LAB | {"network.patience_s": 1})
    for node in lab.nodes.values():
        node.radio.loop = lambda *arguments: None
    with pytest.raises(PeerError, match="Missing: 'd1', 'd2', 'd3', 'd4', 'd5'"):
        lab.run(tmp_path)
    start = Start.of(read_checkpoint(tmp_path).state)
    assert (load_run(tmp_path).centroids == start.centroids).all()


@pytest.mark.parametrize(
    ("fault", "spoil"),
    [
        ("clipped", lambda x: Capture(np.clip(x.view("f4") * 30, -1, 1).view("c8"))),
        ("short", lambda x: Capture(x[:-2])),
        ("short", lambda x: Capture(x, ("overflow",))),
    ],
)
def test_a_spoilt_capture_is_taken_again(tmp_path, fault, spoil):
    lab = MemoryLab("bench", QUIET_LAB)
    run = lab.run(tmp_path, lambda round: round == 3 and spoil_next_capture(lab, spoil))
    assert retakes(run) == {fault: 1}
    assert run.rounds["retakes"].tolist() == [0, 0, 0, 1] + [0] * 8


def test_a_strong_neighbour_lowers_the_receive_gain(tmp_path):
    lab = MemoryLab("bench", QUIET_LAB)

    def key_up(round):
        if round == 3:  # outside the band of the tones
            taps = lab.air.path("neighbour").taps
            gain_db = -57 - 20 * np.log10(abs(np.fft.fft(taps, 1024)[470]))
            tone = 0.5 * np.exp(2j * np.pi * 470 * np.arange(1024) / 1024).astype("c8")
            lab.air.play(Antenna("neighbour", 915e6, 2e6, gain_db + 10), tone)

    run = lab.run(tmp_path, key_up)
    assert retakes(run)["clipped"] >= 2
    assert "the receive gain is now" in (tmp_path / "events.log").read_text()
    assert run.summary["status"] == "finished"


@pytest.mark.parametrize("framing", ["cyclic", "burst"])
def test_an_interferer_never_reaches_the_update(tmp_path, framing):
    keys = {"air.interferer_probability": 0.2, "rounds": 60, "radio.framing": framing}
    run = MemoryLab("bench", QUIET_LAB | keys).run(tmp_path)
    assert run.summary["radio"]["erased_tones"] > 20
    assert run.rounds["snr_db"].min() > 17


def test_the_servers_radio_is_opened_again_after_a_pulled_cable(tmp_path):
    def fail(samples):
        raise RadioError("The cable is out.")

    lab = MemoryLab("bench", QUIET_LAB)
    run = lab.run(tmp_path, lambda round: round == 3 and spoil_next_capture(lab, fail))
    assert run.summary["rounds"] == 12
    assert "The cable is out" in (tmp_path / "events.log").read_text()


def test_a_wide_payload_goes_in_pages(tmp_path):
    lab = MemoryLab("bench", QUIET_LAB | {"clusters": 100, "rounds": 20})
    run = lab.run(tmp_path)
    assert run.summary["air_resources_per_round"] == 2000
    assert run.summary["radio"]["pages_per_round"] == 3
    assert run.summary["radio"]["airtime_s_per_round"] == pytest.approx(3 * 16 * 1024 / 2e6)
    assert run.rounds["inertia"][-1] < 0.8 * run.rounds["inertia"][0]


def test_qpsk_phases_lower_the_peaks(tmp_path):
    radio = MemoryLab("bench", QUIET_LAB | {"clusters": 30}).run(tmp_path).summary["radio"]
    assert 6 < radio["papr_db"] < 11
    assert radio["papr_without_phases_db"] == pytest.approx(10 * np.log10(122), abs=0.5)
    assert 1.4e6 < radio["occupied_bandwidth_hz"] < 1.61e6


@pytest.mark.parametrize("scheme", ["paper", "adaptive"])
def test_telemetry_and_audit_change_no_centroid(tmp_path, scheme):
    keys = QUIET_LAB | {"scheme": scheme, "rounds": 30}
    told = MemoryLab("bench", keys).run(tmp_path / "a")
    untold = MemoryLab("bench", keys | {"audit": False, "telemetry": False}).run(tmp_path / "b")
    assert (told.centroids == untold.centroids).all()
    assert untold.inertia is None
    assert np.isnan(untold.rounds["inertia"]).all()
    assert told.summary["loss"] <= told.inertia
    assert (told.rounds["sum_error"][-10:] > 0).all()  # a survey's counts carry no pulls


def test_the_broadcast_goes_to_each_node_once_however_many_pages_and_retakes(tmp_path):
    lab = MemoryLab("bench", QUIET_LAB | {"clusters": 100, "rounds": 3})
    lab.run(tmp_path, lambda r: r == 1 and spoil_next_capture(lab, lambda x: Capture(x[:-2])))
    orders = [x for x in lab.nodes["d1"].received if isinstance(x, m.Transmit) and x.round == 2]
    assert [order.request is not None for order in orders] == [True, False, False, False]


def test_tones_too_loud_for_a_converter_are_never_sent(tmp_path):
    lab = MemoryLab("bench", QUIET_LAB | {"clusters": 100, "numerals.symbol_energy": 100})
    with pytest.raises(PluginError, match=r"converter has room.*\n.*numerals\.symbol_energy"):
        lab.run(tmp_path)


@pytest.mark.parametrize("encoding", ["two-tone", "offset", "vote", "dither"])
def test_the_link_test_judges_each_encoding_by_its_own_law(encoding):
    with MemoryLab("bench", QUIET_LAB).link() as link:
        result = run_linktest(link, 20, 50, encoding).result
    assert result["passed"], result["causes"]
    assert 0.8 * result["law_awgn"] < result["rms_error"] < 1.15 * result["law_selective"]


class Scaled(TwoTone):
    def __init__(self, gain, shift=0):
        self.gain, self.shift = gain, shift

    def decode(self, energy, devices):
        return self.gain * super().decode(energy, devices) + self.shift


class RandomSigns(TwoTone):
    """Unbiased, and never the same twice."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def encode(self, values):
        return super().encode(np.sign(values - self.rng.uniform(-1, 1, values.shape)))


@pytest.mark.parametrize(
    ("name", "encoding", "gain", "cause"),
    [
        ("halving", Scaled(0.5), 0.5, "The encoding 'halving' gives 0.5"),
        ("negating", Scaled(-1), -1, "The encoding 'negating' gives -"),
        ("shifting", Scaled(1, 1), 1, "The sum is off by +"),
        ("random-signs", RandomSigns(), 1, ""),
    ],
)
def test_the_link_test_judges_an_encoding_against_the_values(name, encoding, gain, cause):
    register_encoding(name, encoding)
    with MemoryLab("bench", QUIET_LAB).link() as link:
        result = run_linktest(link, 10, 200, name).result
    assert 1 + result["gain_error"] == pytest.approx(gain, abs=0.12)
    assert result["passed"] == (not cause)
    assert cause in " ".join(result["causes"])


@pytest.mark.parametrize("fault", ["underflow", "late"])
def test_a_nodes_transmit_fault_spoils_the_capture_that_it_came_in(tmp_path, fault):
    lab, faults = MemoryLab("bench", QUIET_LAB), []
    lab.nodes["d2"].radio.take_faults = lambda: [faults.pop()] if faults else []

    def spoil(samples):
        faults.append(fault)
        return Capture(samples)

    run = lab.run(tmp_path, lambda round: round == 3 and spoil_next_capture(lab, spoil))
    assert retakes(run) == {"underflow": 1}
    assert run.rounds["retakes"][3] == 1


def test_a_node_that_always_underflows_is_left_out(tmp_path):
    lab = MemoryLab("bench", QUIET_LAB | {"rounds": 3})
    lab.nodes["d2"].radio.take_faults = lambda: ["underflow"]
    assert lab.run(tmp_path).rounds["devices"].tolist() == [4] * 3
    assert "'d2' is left out: its radio keeps sending late" in (tmp_path / "events.log").read_text()


@pytest.mark.parametrize("preset", ["lab", "busy"])
def test_a_bursts_delay_is_measured_and_taken_out(preset):
    keys = {"air.preset": preset, "radio.framing": "burst", "air.timing_error_samples": 3000}
    lab = MemoryLab("bench", keys)
    with lab.link() as link:
        result = run_linktest(link, 20, 50).result
        for name, node in link.calibration.nodes.items():
            assert 8 <= lab.air.impairments(name).delay_samples - node.delay_samples <= 17
    assert result["passed"], result["causes"]
    assert result["snr_db"] > 19


def test_the_printed_inertia_says_whom_it_leaves_out(tmp_path, capsys):
    lab = MemoryLab("bench", QUIET_LAB)
    lab.run(tmp_path, lambda round: round == 10 and setattr(lab.nodes["d4"], "dead", True))
    conclude(load_run(tmp_path))
    said = capsys.readouterr().out
    assert 'partial: without "d4"' in said
    assert "pooled" not in said
