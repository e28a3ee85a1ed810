"""Long frames, from nodes whose loops start at random and whose crystals differ."""

import contextlib
import csv
import json

import numpy as np
import pytest
from sigmf import sigmffile

from airmeans.cli import main
from common.protocol import messages as m
from edge_server.link.linktest import run_linktest
from hardware.pluto.emulator import VirtualPluto
from hardware.usrp.emulator import VirtualUsrp
from tests.support.memory_lab import MemoryLab, replayed
from tests.support.radios import open_pluto, open_usrp
from tests.support.sums import one_sum, true_weights

ROOM = {"air.preset": "room"}
STILL = {"air.preset": "lab", "air.interferer_probability": 0}
WIFI = {"air.preset": "busy", "radio.carrier_hz": 2.45e9, "air.warm_up_ppm": 10}
SIZE = 12_000


def law(nodes):
    """The squared error of two-tone sums of uniform values, on selective paths, without noise."""
    return 2 * (nodes * 5 / 48 + (nodes / 4) ** 2)


def sums_of(lab, rounds=3, size=SIZE):
    with lab.link() as link:
        return [one_sum(link, round, size) for round in range(1, rounds + 1)]


def assert_right(sums, slack=1.15):
    for summed, total, truth in sums:
        assert total @ truth / (truth @ truth) == pytest.approx(1, abs=0.1)
        assert np.mean((total - truth) ** 2) < slack * law(len(summed.answers))


def in_frames(summed):
    return all(take.is_frame for take in summed.pages)


@pytest.mark.parametrize(
    ("keys", "most_captures"),
    [
        (STILL, 1),
        (ROOM, 2),
        (ROOM | {"radio.framing": "burst"}, 2),
        (ROOM | {"data.devices": 16, "radio.fft_size": 512}, 2),
        (ROOM | {"network.dropout": 0.3}, 3),
        (WIFI, 5),
        ({"air.preset": "busy", "air.lora_duty": 0.6}, 5),
    ],
    ids=str,
)
def test_a_long_payload_goes_in_frames_and_obeys_the_error_law(keys, most_captures):
    lab = MemoryLab("bench", keys)
    sums = sums_of(lab, 4)
    assert_right(sums)
    assert all(in_frames(summed) for summed, _, _ in sums)
    assert max(summed.captures for summed, _, _ in sums[1:]) <= most_captures
    assert not lab.air._playing


def test_a_second_antenna_halves_the_error():
    labs = (MemoryLab("bench", STILL | {"channel.antennas": count}) for count in (1, 2))
    one, two = (
        np.mean((total - truth) ** 2) for lab in labs for _, total, truth in sums_of(lab, 1)
    )
    assert two / one == pytest.approx(0.5, abs=0.1)


def test_a_hundred_thousand_values_take_under_a_second_with_the_sync():
    sums = sums_of(MemoryLab("bench", ROOM), 2, 100_000)
    assert_right(sums)
    # Five loads and a capture of 200,000 tones can take no less on that bus.
    assert all(6 * 4 * 200_000 / 0.8 / 20 / 2**20 < summed.bench_s < 1 for summed, _, _ in sums)


def test_a_lone_node_in_a_clean_air_gives_back_each_value():
    keys = {
        "data.devices": 1,
        "channel.snr_db": 40,
        "air.crystal_ppm": 25,
        "air.random_start": True,
    }
    for _, total, truth in sums_of(MemoryLab("bench", keys), 2):
        assert np.abs(total - truth).max() < 0.15


def test_only_what_was_erased_is_sent_again():
    ((summed, _, _),) = sums_of(MemoryLab("bench", WIFI), 1)
    first, second = summed.pages[:2]
    erased = first.layout.tones[first.reception.erased]
    assert 0 < len(erased) < len(first.layout.tones) / 2
    assert second.layout.tones.tolist() == erased.tolist()


def test_loops_stay_in_step_through_a_pause_of_seconds():
    lab = MemoryLab("bench", ROOM)
    with lab.link() as link:
        one_sum(link, 1, SIZE)
        lab.clock_s += 8  # the loops slip by hundreds of samples
        assert_right([found := one_sum(link, 2, SIZE)])
    assert found[0].captures == 1


def slip_in_mid_capture(lab, samples):
    """From the middle of the next frame's capture on, for good."""
    add, radio = lab.air._add, lab.air.impairments("d2")

    def slipping(total, playing, *others):
        if playing.antenna.name != "d2":
            return add(total, playing, *others)
        lab.air._add, (before, after) = add, np.zeros((2, *total.shape), np.complex64)
        add(before, playing, *others)
        radio.delay_samples += samples
        add(after, playing, *others)
        half = total.shape[1] // 2
        total += np.hstack([before[:, :half], after[:, half:]])
        return None

    lab.air._add = slipping


@pytest.mark.parametrize("air", [STILL, ROOM], ids=["lab", "room"])
@pytest.mark.parametrize("samples", [200, -700, 1152, 9000])
def test_a_node_that_slips_in_mid_frame_is_found_and_aligned_again(air, samples, caplog):
    lab = MemoryLab("bench", air)
    with lab.link() as link:
        one_sum(link, 1, SIZE)
        slip_in_mid_capture(lab, samples)
        sums = [one_sum(link, round, SIZE) for round in (2, 3)]
    assert_right(sums)
    assert sums[0][0].faults or sums[0][0].pages[0].reception.erased.mean() > 0.4
    assert all(in_frames(summed) for summed, _, _ in sums)
    assert sums[1][0].captures <= 2
    assert "WARNING" not in caplog.text


def test_a_node_that_restarts_is_aligned_again():
    lab = MemoryLab("bench", STILL)
    with lab.link() as link:
        one_sum(link, 1, SIZE)
        lab.nodes["d2"].dead = True
        lab.start_node("d2")
        link.dispatcher.pause(3)
        summed, total, _ = one_sum(link, 2, SIZE)
    assert in_frames(summed)
    assert true_weights(link, summed, total, 2) == pytest.approx([1] * 5, abs=0.15)


def restarting(radio):
    radio.overwrite_loop = radio.loop


def without_the_capability(radio):
    radio.keeps_phase = False


@pytest.mark.parametrize(
    ("spoil", "names", "words"),
    [
        (restarting, ["d2"], "node 'd2' does not keep its loop's phase"),
        (restarting, ["d1", "d2", "d3", "d4", "d5"], "does not keep its loop's phase"),
        (without_the_capability, ["d2"], "node 'd2' has no overwrite_loop"),
    ],
)
def test_where_a_radio_cannot_keep_its_phase_the_link_says_so_and_uses_pages(
    spoil, names, words, caplog
):
    lab = MemoryLab("bench", STILL)
    for name in names:
        spoil(lab.nodes[name].radio)
    sums = sums_of(lab, 2, 4000)
    assert_right(sums)
    assert not sums[1][0].faults
    assert not any(take.is_frame for take in sums[1][0].pages)
    assert caplog.text.count(words) == 1


def test_one_symbol_forces_pages_without_a_word(caplog):
    ((summed, _, _),) = sums_of(MemoryLab("bench", STILL | {"radio.max_symbols": 1}), 1, 4000)
    assert (in_frames(summed), summed.captures > 8) == (False, True)
    assert "WARNING" not in caplog.text


def test_a_frame_has_at_most_max_symbols():
    (found,) = sums_of(MemoryLab("bench", STILL | {"radio.max_symbols": 20}), 1)
    assert_right([found])
    assert max(take.layout.frame.symbols for take in found[0].pages) <= 20


@contextlib.contextmanager
def lab_of(open_radio):
    lab = MemoryLab("bench", ROOM | {"data.devices": 2})
    with contextlib.ExitStack() as stack:
        for name, node in lab.nodes.items():
            node.radio = stack.enter_context(contextlib.closing(open_radio(stack, lab.air, name)))
        radio = open_radio(stack, lab.air, m.SERVER_RADIO, transmits=False)
        lab.server_radio = stack.enter_context(contextlib.closing(radio))
        yield lab


@pytest.mark.pluto
@pytest.mark.parametrize("overwrites", [True, False])
def test_plutos_send_frames_if_their_firmware_takes_a_second_push(overwrites, caplog):
    def open_radio(stack, air, name, **options):
        unit = stack.enter_context(VirtualPluto(air, name))
        unit.faults.drops_second_push = not overwrites
        return open_pluto(unit.uri, **options)

    with lab_of(open_radio) as lab, lab.link() as link:
        sums = [one_sum(link, round, 4000) for round in (1, 2)]
        assert not lab.air._playing
    assert all(in_frames(summed) == overwrites for summed, _, _ in sums)
    assert ("does not keep its loop's phase" in caplog.text) != overwrites
    assert all(np.corrcoef(total, truth)[0, 1] > 0.55 for _, total, truth in sums)


@pytest.mark.usrp
def test_usrps_send_frames_and_are_aligned_again_after_an_underflow():
    units = {}

    def open_radio(stack, air, name, **options):
        return open_usrp(units.setdefault(name, VirtualUsrp(air, name)), **options)

    with lab_of(open_radio) as lab, lab.link() as link:
        sums = [one_sum(link, round, SIZE) for round in (1, 2)]
        assert not lab.air._playing

        def starve_as_the_frame_loads():
            del units["d2"].get_tx_gain
            units["d2"].faults.underflows = 1
            return units["d2"].get_tx_gain()

        units["d2"].get_tx_gain = starve_as_the_frame_loads
        sums.append(one_sum(link, 3, SIZE))
    assert_right(sums, slack=1.6)
    assert all(in_frames(summed) for summed, _, _ in sums)
    assert sums[2][0].faults == {"underflow": 1}


def test_calibration_proves_the_phase():
    lab = MemoryLab("bench", ROOM)
    restarting(lab.nodes["d4"].radio)
    with lab.link() as link:
        assert "node 'd4' does not keep" in link.prove_frames()
    assert [name for name, x in link.calibration.nodes.items() if x.keeps_phase is False] == ["d4"]
    with MemoryLab("bench", ROOM).link() as link:
        assert link.prove_frames() == ""
    assert all(node.keeps_phase for node in link.calibration.nodes.values())


def test_the_link_test_passes_frames_and_sees_the_neighbours():
    with MemoryLab("bench", WIFI).link() as link:
        result = run_linktest(link, 4, 6000, "two-tone").result
    assert (result["passed"], result["causes"]) == (True, [])
    assert {"packets", "carrier"} <= set(result["seen"])


def test_k_means_in_frames_is_recorded_replayed_and_drawn(tmp_path):
    keys = {"adaptive.tone_budget": 8000, "clusters": 20, "rounds": 5, "channel.antennas": 2}
    run = MemoryLab("bench", WIFI | keys | {"radio.record": True}).run(tmp_path)
    assert run.summary["radio"]["frames_per_round"] >= 1
    assert (run.rounds["bench_s"] > run.rounds["airtime_s"]).all()
    assert (replayed(tmp_path) == run.centroids).all()
    for path in (tmp_path / "recording").glob("*.sigmf-meta"):
        sigmffile.fromfile(path).validate()
    assert main(["replay", str(tmp_path), "--set=channel.antennas=1"]) == 0
    assert main(["report", str(tmp_path)]) == 0
    shown = json.loads((tmp_path / "air.json").read_text())
    assert ("p" in shown["roles"], len(shown["waterfall"]) >= 5 * 8) == (True, True)
    with (tmp_path / "nodes.csv").open() as file:
        weights = [float(row["weight"]) for row in csv.DictReader(file)]
    assert np.mean(weights) == pytest.approx(1, abs=0.1)
