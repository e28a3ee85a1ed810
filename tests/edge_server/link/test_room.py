"""Weather is lived with, and what is broken is named."""

import numpy as np
import pytest

from airmeans.cli import main
from common.errors import PeerError
from edge_server.link.linktest import run_linktest
from tests.support import faults
from tests.support.memory_lab import MemoryLab, replayed
from tests.support.sums import one_sum

ROOM = {"air.preset": "room", "rounds": 60}
LORA = ROOM | {"air.preset": "busy"}
WIFI = LORA | {"radio.carrier_hz": 2.44e9}
HARSH = {
    "air.rician_k_db": 3,
    "air.doppler_hz": 10,
    "air.shadowing_db": 5,
    "air.random_walk_ppm": 0.15,
    "air.warm_up_ppm": 5,
    "air.spurs": 20,
    "air.spur_db": 30,
    "air.wifi_duty": 0.3,
    "air.wifi_db": 40,
}


@pytest.fixture(autouse=True)
def warnings_only(caplog):
    caplog.set_level("WARNING", "airmeans")


@pytest.fixture(scope="module")
def in_still_air(tmp_path_factory):
    """The inertia and the captures."""
    lab = MemoryLab("bench", {"rounds": 60})
    return lab.run(tmp_path_factory.mktemp("still")).inertia, lab.air.captures


@pytest.mark.parametrize(
    "keys",
    [
        ROOM,
        LORA,
        WIFI,
        LORA | {"radio.framing": "burst"},
        WIFI | {"radio.framing": "burst"},
        WIFI | HARSH,
    ],
)
def test_a_room_costs_little_and_its_recording_replays_exactly(tmp_path, keys, in_still_air):
    best, captures = in_still_air
    lab = MemoryLab("bench", keys | {"radio.record": True})
    run = lab.run(tmp_path / "room")
    assert run.inertia < 1.02 * best
    assert lab.air.captures < 1.5 * captures
    assert (run.rounds["devices"] == 5).all()
    assert (replayed(tmp_path / "room") == run.centroids).all()


@pytest.mark.parametrize("seed", range(5))
def test_calibration_blames_no_node_for_a_loud_neighbour(seed, caplog):
    loud = {"air.wifi_duty": 0.4, "air.wifi_db": 60, "air.lora_duty": 0.3, "seed": seed}
    lab = MemoryLab("bench", WIFI | loud)
    with lab.link() as link:
        assert len(link.ready_nodes()) == 5
        assert len(one_sum(link, 1, 50)[0].answers) == 5
        assert max(abs(lab.true_errors(name, link.calibration)[0]) for name in lab.nodes) < 0.25
    assert "Node" not in caplog.text


def test_the_power_control_follows_shadowing(tmp_path):
    lab, errors_db = MemoryLab("bench", ROOM | {"air.shadowing_db": 5}), []
    with lab.link() as link:
        for round in range(1, 150):
            one_sum(link, round, 5)
            errors_db += [lab.true_errors(name, link.calibration)[1] for name in lab.nodes]
    assert np.std(errors_db) < 2.7
    assert abs(np.mean(errors_db)) < 1


def test_erased_tones_are_sent_again_only_if_no_repeat_was_heard():
    with MemoryLab("bench", {"air.interferer_probability": 1}).link() as link:
        once = [one_sum(link, round, 200, encoding="offset") for round in range(1, 21)]
        often = [one_sum(link, round, 3, 20)[0] for round in range(21, 41)]
    assert not any(summed.reception.erased.any() for summed, _, _ in once)
    assert sum(len(summed.pages) > 1 for summed, _, _ in once) > 10
    estimate, truth = (np.concatenate([each[n] for each in once]) for n in (1, 2))
    assert np.abs(estimate - truth).mean() < 4
    assert estimate @ truth / (truth @ truth) == pytest.approx(1, abs=0.15)
    assert sum(summed.reception.erased.any() for summed in often) > 10
    assert all(len(summed.pages) == 1 for summed in often)


def test_spurs_and_a_carrier_are_kept_off_the_pages_at_no_cost_in_captures():
    keys = {"air.spurs": 6, "air.spur_db": 35, "air.stray_carrier_db": 40, "data.devices": 1}
    with MemoryLab("bench", keys).link() as link:
        sums = [one_sum(link, round, 300) for round in range(1, 21)]
    assert all(summed.captures == 1 for summed, _, _ in sums)
    assert max(np.abs(estimate - truth).max() for _, estimate, truth in sums) < 0.3


@pytest.mark.parametrize("framing", ["cyclic", "burst"])
@pytest.mark.parametrize("size", [3, 300])
def test_nodes_that_drift_away_in_a_long_pause_are_found_before_the_next_sum(size, framing):
    lab = MemoryLab("bench", WIFI | {"air.wifi_duty": 0, "radio.framing": framing})
    with lab.link() as link:
        for round in range(1, 5):
            lab.clock_s += 600
            assert len(one_sum(link, round, size)[0].answers) == 5
            assert max(abs(lab.true_errors(n, link.calibration)[0]) for n in lab.nodes) < 0.4


@pytest.mark.parametrize("size", [3, 300])
@pytest.mark.parametrize("spacings", [1, 2.3])
def test_a_crystal_that_jumps_never_puts_its_tones_on_other_values(size, spacings):
    lab = MemoryLab("bench", ROOM)
    with lab.link() as link:
        for round in range(1, 6):
            lab.air.impairments(f"d{round}")._mean_ppm += spacings * 1953 / 915
            assert len(one_sum(link, round, size)[0].answers) == 5
            assert max(abs(lab.true_errors(n, link.calibration)[0]) for n in lab.nodes) < 0.25


@pytest.mark.parametrize("fault", faults.FAULTS)
def test_the_link_test_names_each_real_fault(fault):
    result = faults.linktest_with(fault, ROOM, trials=20)
    assert not result["passed"]
    assert faults.FAULTS[fault][1] in " ".join(result["causes"])
    assert result["fault"] is None
    if "jammer" in fault or "gain" in fault:
        assert "antenna" not in " ".join(result["causes"])


@pytest.mark.parametrize(
    ("keys", "seen"),
    [
        ({"air.preset": "lab", "air.interferer_probability": 0}, set()),
        (ROOM, {"fading", "spur"}),
        (WIFI, {"fading", "spur", "carrier", "packets"}),
    ],
)
def test_the_link_test_passes_a_room_and_says_what_is_in_it(keys, seen):
    with MemoryLab("bench", keys).link() as link:
        result = run_linktest(link, 40, 50).result
    assert result["passed"], result["causes"]
    assert set(result["seen"]) == seen
    assert 0.55 < result["rms_error"] / result["law"] < 1.1


@pytest.mark.parametrize("fault", ["dead", "frozen", "unplugged"])
def test_a_broken_node_is_named_within_seconds_and_the_run_goes_on(tmp_path, caplog, fault):
    lab, named_s = MemoryLab("bench", LORA), []
    faults.FAULTS[fault][0](lab)

    def note(round):
        if round == 4 or ("'d3'" in caplog.text and len(named_s) == 1):
            named_s.append(lab.air.time_s)

    run = lab.run(tmp_path, note)
    assert named_s[1] - named_s[0] < 8
    assert (run.rounds["devices"][7:] == 4).all()
    assert not any(f"'{name}'" in caplog.text for name in ("d1", "d2", "d4", "d5"))
    assert run.rounds["captures"].sum() < 1.3 * 120


def test_a_jammer_is_named_and_no_node_is_blamed(tmp_path, caplog):
    lab = MemoryLab("bench", ROOM | {"network.patience_s": 3})
    with pytest.raises(PeerError, match="A jammer leaves nothing"):
        lab.run(tmp_path, lambda round: round == 4 and faults.jam(lab))
    assert "Node" not in caplog.text


def test_a_node_whose_pilots_were_hit_keeps_its_row_and_the_run_resumes(tmp_path):
    keys = {"data.devices": 1, "air.interferer_probability": 1, "air.lora_duty": 0.5}
    keys |= {"adaptive.tone_budget": 100}
    run = MemoryLab("bench", LORA | keys).run(tmp_path)
    _, *rows = (line.split(",") for line in (tmp_path / "nodes.csv").read_text().splitlines())
    assert [int(row[0]) for row in rows] == run.rounds["round"].tolist()
    assert ["", "", ""] in [row[2:5] for row in rows]
    resumed = MemoryLab("bench", LORA | keys | {"rounds": 62}).run(tmp_path, resume=True)
    assert resumed.summary["rounds"] == 62
    assert main(["report", str(tmp_path)]) == 0
    assert "nodes.csv" not in (tmp_path / "report.html").read_text()
