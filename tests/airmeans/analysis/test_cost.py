"""The account of a whole run, and of its input."""

import json

import numpy as np
import pytest

import airmeans
from airmeans.analysis.baselines import pooled_inertia
from airmeans.analysis.cost import bits_per_resource
from airmeans.analysis.digital import WAYS, Problem, Server, least_effort
from airmeans.cli import main
from common.data.scenarios import builtin_dataset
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


def test_the_air_wins_with_many_antennas_and_devices_that_hold_points_from_anywhere(tmp_path):
    points = np.random.default_rng(0).normal(size=(30_000, 2))
    ranges = {"x0": [-4, 4], "x1": [-4, 4]}
    keys = {"data": {"devices": 3000, "columns": list(ranges), "range": ranges}, "rounds": 5}
    keys["channel"] = {"model": "selective", "snr_db": 0, "antennas": 16}
    run = airmeans.simulate(points=points, clusters=40, out=tmp_path, **keys)
    ways = run.summary["cost"]["account"]["ways"]
    digital = min(ways[name]["uplink"] + ways[name]["pilots"] for name in WAYS)
    assert ways["air"]["uplink"] < digital


def test_the_air_is_billed_until_it_is_as_good_and_the_rest_stands_apart(tmp_path):
    run = airmeans.simulate("bench", rounds=200, channel={"model": "selective"}, out=tmp_path)
    cost = run.summary["cost"]
    air, rest = (cost["account"]["ways"][name] for name in ("air", "air_afterwards"))
    assert air["rounds"] <= 16
    assert run.rounds["inertia"][air["rounds"] :].max() <= 1.01 * run.inertia
    assert run.rounds["inertia"][air["rounds"] - 1] > 1.01 * run.inertia
    assert (air["uplink"], air["uplink"] + rest["uplink"]) == (1000 * air["rounds"], 200_000)
    told = (air["downlink"] + rest["downlink"]) * cost["account"]["bits_per_resource"] / 8
    assert told == pytest.approx(cost["broadcast_numbers"], abs=1)


@pytest.mark.parametrize(
    ("snr_db", "antennas", "fades", "bits"),
    [(10, 1, True, 2.91), (-5, 1, True, 0.36), (10, 3, False, np.log2(31))],
)
def test_a_bit_costs_what_the_channel_can_carry(snr_db, antennas, fades, bits):
    assert bits_per_resource(snr_db, antennas, fades=fades) == pytest.approx(bits, abs=0.01)


def test_one_far_outlier_defeats_no_digital_way(tmp_path):
    points = np.vstack([builtin_dataset("bench", 0).points, [1e5, 1e5]])
    cost = airmeans.simulate(points=points, clusters=7, rounds=30, out=tmp_path).summary["cost"]
    assert [way["as_good"] for way in cost["digital"].values()] == [True] * 4
    assert cost["verdict"].startswith("Digital is cheaper here")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"channel": {"snr_db": -40}}, "channel.snr_db"),
        ({"privacy": {"epsilon": 1}, "data": {"range": {"x": [0, 1], "y": [0, 100]}}}, "of 'x'"),
    ],
)
@pytest.mark.parametrize("has_report", [True, False])
def test_a_result_that_is_far_off_says_so(tmp_path, caplog, keys, words, has_report):
    out = tmp_path if has_report else None
    assert "caution" not in airmeans.simulate("bench", rounds=5).summary
    caution = airmeans.simulate("bench", rounds=30, out=out, **keys).summary["caution"]
    assert words in caution
    assert caution in caplog.text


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
    rungs = {name: list(way(Server(problem, 0.01, np.ones(2)))) for name, way in WAYS.items()}
    assert [rung.numbers for rung in rungs["one_shot"]] == [2 * 3, 4 * 3, 8 * 3]
    assert [rung.numbers for rung in rungs["sparse_sums"]] == [4 * 5, (4 + 8) * 5]
    assert rungs["raw_points"][-1].numbers == rungs["sampling"][-1].numbers == 64
    # Each device's 16 points are one of the multisets of 4 places.
    assert rungs["raw_points"][-1].bits == pytest.approx(2 * np.log2(19 * 18 * 17 / 6))
    assert [ladder[-1].inertia for ladder in rungs.values()] == pytest.approx([32] * 4, rel=1e-3)


def test_sampling_by_importance_beats_a_random_sample_on_the_mall():
    points = np.vstack([builtin_dataset("mall", seed).points for seed in range(3)])
    problem = Problem(points - points.mean(axis=0), np.arange(len(points)) % 1000, 30, 0)
    goal = 1.02 * pooled_inertia(points, 30)
    bits = [
        least_effort(WAYS[way], problem, goal, np.ones(2)).bits
        for way in ("sampling", "raw_points")
    ]
    assert bits[0] < bits[1]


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
