"""What earlier releases stored must open in this one. Never remake the examples: add new ones.

The keys in `lab-1` are throwaway examples, and protect nothing.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import airmeans
from airmeans.cli import main
from common.protocol.keys import read_keys
from edge_node.settings import load_node_settings
from edge_server.phy.calibration import read_calibration


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "formats", tmp_path / "formats")


@pytest.mark.parametrize(
    ("name", "rounds"), [("simulate-1", 40), ("testbed-1", 2), ("testbed-paper-1", 3)]
)
def test_a_run_folder_opens_whole_and_resumes(stored, name, rounds):
    folder = stored / name
    run = airmeans.load_run(folder)
    assert (run.centroids == np.loadtxt(folder / "centroids.csv", delimiter=",", skiprows=1)).all()
    assert (run.features, len(run.labels), len(run.rounds["inertia"])) == (("x", "y"), 1000, rounds)
    command = [run.summary["fidelity"], "--resume", f"--out={folder}", f"--set=rounds={rounds + 2}"]
    assert main(command) == 0
    resumed = airmeans.load_run(folder).rounds["inertia"]
    assert (resumed[:rounds] == run.rounds["inertia"]).all()
    assert resumed[rounds] == pytest.approx(run.inertia)


def test_a_stored_experiment_runs_to_a_result_as_good(stored):
    run = airmeans.load_run(stored / "simulate-1")
    assert airmeans.simulate(run.experiment).inertia < 1.001 * run.inertia


@pytest.mark.parametrize("name", ["testbed-1", "testbed-paper-1"])
def test_a_recording_replays_and_gets_its_report(stored, name):
    assert main(["replay", str(stored / name)]) == 0
    assert main(["report", str(stored / name)]) == 0
    tones = airmeans.load_run(stored / name).summary["air_resources_per_round"]
    assert f"<b>{tones:,}</b>tones a round" in (stored / name / "report.html").read_text()
    assert "a waterfall" in (stored / name / "report.html").read_text()


def test_a_link_test_gets_its_page(stored):
    assert main(["report", str(stored / "linktest-1")]) == 0
    assert "<b>PASS</b>" in (stored / "linktest-1" / "report.html").read_text()


@pytest.mark.parametrize("name", ["testbed-1", "linktest-1"])
def test_a_calibration_opens(stored, name):
    assert sorted(read_calibration(stored / name / "calibration.json").nodes) == ["d1", "d2"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_labs_settings_and_keys_open(stored, encoding):
    for secret in stored.rglob("secret.key"):
        secret.chmod(0o600)
    listed = stored / "lab-1" / "server" / "keys" / "public.json"
    listed.write_text(listed.read_text(), encoding)
    experiment = airmeans.Experiment(stored / "lab-1" / "server" / "experiment.yaml")
    node = load_node_settings(str(stored / "lab-1" / "nodes" / "alpha" / "node.yaml"), {})
    assert read_keys(experiment["network.keys"]).nodes[node.name] == read_keys(node.keys).public


@pytest.mark.parametrize("name", ["summary.json", "experiment.yaml"])
def test_a_later_version_is_refused_with_the_cure(stored, name):
    path = stored / "simulate-1" / name
    path.write_text(
        path.read_text().replace('version": 1', 'version": 2').replace("version: 1", "version: 2")
    )
    with pytest.raises(airmeans.AirmeansError, match=r"[Uu]pgrade"):
        airmeans.load_run(path.parent)
