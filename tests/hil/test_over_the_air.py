"""The lab guide's steps, on the radios of the file given with `--lab`."""

import json
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.lab

CENTRES = np.array([[-10.0, 0.0], [10.0, 0.0], [0.0, 15.0]])


@pytest.fixture
def airmeans(pytestconfig):
    def run(command, *arguments):
        words = [command, pytestconfig.getoption("--lab"), *map(str, arguments)]
        result = subprocess.run(
            [sys.executable, "-m", "airmeans", *words], capture_output=True, text=True
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return run


def test_doctor_finds_no_fault(airmeans):
    assert "fail" not in [line[:4] for line in airmeans("doctor").splitlines()]


def test_known_sums_come_back(airmeans, tmp_path):
    assert "PASS" in airmeans("linktest", "--trials", 20, "--out", tmp_path / "link")


def test_a_short_experiment_moves_the_centroids_to_the_clusters(airmeans, tmp_path):
    clusters = CENTRES[:, None] + np.random.default_rng(0).standard_normal((3, 200, 2))
    best_inertia = ((clusters - clusters.mean(axis=1, keepdims=True)) ** 2).sum()
    # These first centroids have ten times the best inertia.
    for name, rows in (("points", clusters.reshape(-1, 2)), ("init", CENTRES + 3)):
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header="x,y", comments="")
    airmeans(
        "testbed",
        *("--data", tmp_path / "points.csv", "--columns", "x,y", "--clusters", 3),
        *("--init", tmp_path / "init.csv", "--out", tmp_path / "run"),
        *("--set", "scheme=adaptive", "--set", "rounds=20"),
    )
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["points"] == 600
    assert summary["inertia"] == pytest.approx(best_inertia, rel=0.05)
