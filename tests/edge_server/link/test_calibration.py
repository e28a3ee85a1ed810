import json
import logging

import numpy as np
import pytest

from common.errors import InputError
from common.storage import write_json
from edge_server.link.linktest import run_linktest
from edge_server.phy.calibration import read_calibration
from tests.support.memory_lab import MemoryLab

LAB = {"air.preset": "lab", "scheme": "paper"}


@pytest.mark.parametrize(
    "extra",
    [
        {"seed": 1},
        {"seed": 2, "radio.framing": "burst"},
        {"seed": 3, "radio.carrier_hz": 2.45e9, "rounds": 60},
        {"seed": 4, "channel.snr_db": 0, "rounds": 60},
    ],
)
def test_nodes_stay_on_frequency_and_level_through_drift(tmp_path, extra):
    lab, errors = MemoryLab("bench", LAB | {"rounds": 200} | extra), []

    def score(round):
        calibration = read_calibration(tmp_path / "calibration.json")
        errors.extend(lab.true_errors(name, calibration) for name in lab.nodes)

    run = lab.run(tmp_path, score)
    spacings, power_db = np.abs(errors).max(axis=0)
    assert spacings < 0.25
    assert power_db < 1
    assert (run.rounds["devices"] == 5).all()
    assert np.median(run.rounds["snr_db"]) == pytest.approx(lab.settings.channel.snr_db, abs=2)


@pytest.mark.parametrize("seed", range(6))
def test_a_busy_interferer_does_not_mislead_the_calibration(seed):
    lab = MemoryLab("bench", LAB | {"seed": seed, "air.interferer_probability": 0.25})
    with lab.link() as link:
        assert len(link.ready_nodes()) == 5
        spacings, power_db = np.abs([lab.true_errors(n, link.calibration) for n in lab.nodes]).T
    assert spacings.max() < 0.25
    assert power_db.max() < 0.5


def test_a_good_bench_passes_the_link_test_near_the_error_law():
    with MemoryLab("bench", LAB).link() as link:
        result = run_linktest(link, 40, 50).result
    assert result["passed"], result["causes"]
    assert abs(result["gain_error"]) < 0.1
    assert 0.6 < result["rms_error"] / result["law_selective"] < 1.15


@pytest.mark.parametrize(
    ("switch", "cause"),
    [
        ("correct_frequency", "Frequency correction is off"),
        ("level_power", "Power levelling is off"),
    ],
)
def test_switching_a_correction_off_fails_the_link_test_by_name(switch, cause):
    with MemoryLab("bench", LAB | {f"radio.{switch}": False}).link() as link:
        result = run_linktest(link, 12, 50).result
    assert not result["passed"]
    assert cause in result["causes"][0]
    assert "frozen" not in " ".join(result["causes"])


def test_a_run_without_frequency_correction_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match=r"radio\.correct_frequency"):
        MemoryLab("bench", LAB | {"radio.correct_frequency": False}).run(tmp_path)


@pytest.mark.parametrize(
    ("ceiling_db", "words"), [(-59, "is too weak to level"), (-89, "is left out")]
)
def test_a_weak_node_is_named_with_the_cure(caplog, ceiling_db, words):
    lab = MemoryLab(
        "bench", {"channel.snr_db": 20, "air.path_loss_db": 20 if ceiling_db > -80 else 45}
    )
    lab.nodes["d2"].dead = True
    lab.start_node("d2", max_gain_db=ceiling_db)
    with caplog.at_level(logging.WARNING), lab.link() as link:
        causes = run_linktest(link, 2, 10).result["causes"]
    assert f"Node 'd2' {words}" in caplog.text
    assert "max_tx_gain_db" in caplog.text
    assert f"Node 'd2' {words}" in causes[0]


def test_a_stored_calibration_saves_the_search_while_it_holds(tmp_path):
    path = tmp_path / "calibration.json"
    quiet_lab = LAB | {"air.interferer_probability": 0}
    with MemoryLab("bench", quiet_lab).link() as link:
        write_json(path, link.calibration)
        fresh = link.receiver.captures
    stored = json.loads(path.read_text())
    assert all(abs(node["offset_ppm"]) < 50 for node in stored["nodes"].values())
    with MemoryLab("bench", quiet_lab | {"radio.calibration": path}).link() as link:
        assert link.receiver.captures < fresh / 2
    with MemoryLab("bench", quiet_lab | {"radio.calibration": path, "seed": 5}).link() as link:
        assert run_linktest(link, 20, 50).result["passed"]


@pytest.mark.parametrize(
    ("text", "words"), [('{"format_version": 2}', "Upgrade"), ("{", "not a calibration")]
)
def test_a_foreign_calibration_file_is_refused(tmp_path, text, words):
    (tmp_path / "c.json").write_text(text)
    with pytest.raises(InputError, match=words):
        read_calibration(tmp_path / "c.json")
