"""The account of a whole run, and of its input."""

import json

import numpy as np
import pytest

import airmeans
from airmeans.analysis.digital import Problem, one_shot, raw_points, sparse_sums
from airmeans.cli import main
from tests.support.memory_lab import MemoryLab


def test_a_simulation_counts_every_round_and_is_set_beside_the_digital_ways(tmp_path):
    airmeans.simulate("bench", scheme="paper", rounds=50, out=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    cost, link = summary["cost"], 5 * (1 + 2 * 2) + 50 * 5 * (6 + 1)
    assert (cost["air_resources"], cost["link_numbers"]) == (50 * 120, link)
    assert cost["uplink_resources"] == {
        "compressed": 6000 + 1.6 * link,
        "uncompressed": 6000 + 8 * link,
    }
    assert cost["broadcast_numbers"] == 50 * (6 * 2 + 1)
    assert cost["airtime_s"] == pytest.approx(50 * 16 * 1024 / 2e6)
    assert cost["digital"]["one_shot"]["inertia"] <= 1.01 * summary["inertia"]
    assert cost["verdict"].startswith("Digital is cheaper here")
    assert "Digital is cheaper here" in (tmp_path / "report.html").read_text()


def test_the_air_wins_where_many_devices_hold_points_from_anywhere(tmp_path):
    points = np.random.default_rng(0).normal(size=(60_000, 2))
    ranges = {"x0": [-4, 4], "x1": [-4, 4]}
    keys = {"devices": 600, "columns": list(ranges), "range": ranges}
    run = airmeans.simulate(points=points, clusters=40, rounds=20, data=keys, out=tmp_path)
    assert run.summary["cost"]["verdict"].startswith("The air")


def test_radios_count_pilots_retakes_and_calibration_across_a_resume(tmp_path):
    first = MemoryLab("bench", {"rounds": 4})
    first.run(tmp_path)
    second = MemoryLab("bench", {"rounds": 8})
    cost = second.run(tmp_path, resume=True).summary["cost"]
    calibration = 2 * 5 * (16 + 405)
    assert cost["payload_resources"] == 8000
    assert 8 * (1000 + 2 * 10) + calibration <= cost["air_resources"] < 8200 + 2.2 * calibration
    captures = first.air.captures + second.air.captures
    assert cost["airtime_s"] == pytest.approx(captures * 16 * 1024 / 2e6)


def test_each_digital_way_counts_what_it_sends():
    points = np.array([[0.0, 0], [0, 2], [10, 0], [10, 2]] * 8) - [5, 1]
    problem = Problem(points, np.arange(32) // 16, 2, 0)
    assert [numbers for numbers, _ in one_shot(problem)] == [2 * 3, 4 * 3, 8 * 3]
    assert [numbers for numbers, _ in raw_points(problem)] == [16 * 2, 32 * 2]
    assert np.diff([numbers for numbers, _ in sparse_sums(problem)])[-1] == 2 * 2 * 4
    assert sorted(list(one_shot(problem))[-1][1][:, 0]) == pytest.approx([-5, 5])


def test_a_wide_table_runs_at_the_defaults(caplog):
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 5, (8, 520))
    points = centres[np.arange(160) % 8] + rng.normal(size=(160, 520))
    with caplog.at_level("INFO", "airmeans"):
        run = airmeans.simulate(points=points)
    assert run.inertia < 1.01 * 152 * 520
    assert f"takes {run.summary['air_resources_per_round']} tones" in caplog.text


@pytest.mark.parametrize(("clusters", "warns"), [(3, False), (5, True)])
def test_few_distinct_points_draw_a_warning_and_no_ratio(tmp_path, capsys, clusters, warns):
    (tmp_path / "a.csv").write_text("x,y\n" + "0.1,7\n3.3,1\n9,9.7\n" * 3)
    main(["simulate", f"--data={tmp_path}/a.csv", f"--clusters={clusters}", f"--out={tmp_path}/r"])
    said = capsys.readouterr()
    assert "pooled" not in said.out
    assert ("only 3 distinct points for 5 clusters" in said.err) == warns


def test_the_summary_and_the_report_say_what_became_of_the_input(tmp_path):
    rows = "".join(f"{n},{n * n % 7}\n" for n in range(8))
    (tmp_path / "a.csv").write_text(f"Bench <b>two</b>\nx,y\n{rows}x,y\n{rows}3,\n")
    run = airmeans.simulate(
        data={"file": tmp_path / "a.csv"}, clusters=2, rounds=5, out=tmp_path / "r"
    )
    account = json.loads((run.folder / "summary.json").read_text())["input"]
    assert account["rows_used"] + sum(entry["count"] for entry in account["passed_over"]) == 20
    page = (run.folder / "report.html").read_text()
    assert "16 rows used" in page
    assert "Not used: 1 row" in page
