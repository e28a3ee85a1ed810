"""What earlier releases stored must open in this one. Never remake the examples: add new ones.

Those named `-1` are of release 0.1, `-2` of 0.2, and `-3` of 0.3. The keys in `lab-1`
are throwaway examples, and protect nothing.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import airmeans
from airmeans.cli import main
from airmeans.lab.runs import run_job
from airmeans.results.account import Account
from airmeans.results.glance import Glance
from airmeans.watch.folder_view import FolderView
from common.protocol.keys import read_keys
from edge_node.settings import load_node_settings
from edge_server.phy.calibration import read_calibration
from edge_server.run.engine import Control
from edge_server.store.run_folder import Destination


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "formats", tmp_path / "formats")


@pytest.mark.parametrize(
    ("name", "rounds"),
    [
        ("simulate-1", 40),
        ("testbed-1", 2),
        ("testbed-paper-1", 3),
        ("simulate-2", 40),
        ("simulate-paper-2", 40),
        ("testbed-2", 2),
        ("testbed-paper-2", 3),
        ("simulate-3", 40),
        ("testbed-survey-3", 4),
    ],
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


@pytest.mark.parametrize("name", ["simulate-1", "simulate-2", "simulate-3"])
def test_a_stored_experiment_runs_to_a_result_as_good(stored, name):
    run = airmeans.load_run(stored / name)
    assert airmeans.simulate(run.experiment).inertia < 1.001 * run.inertia


@pytest.mark.parametrize(
    "name",
    [
        "testbed-1",
        "testbed-paper-1",
        "testbed-2",
        "testbed-paper-2",
        "testbed-survey-2",
        "testbed-trials-2",
        "testbed-frames-3",
        "testbed-paper-3",
        "testbed-survey-3",
        "testbed-trials-3",
    ],
)
def test_a_recording_replays_and_gets_its_report(stored, name):
    assert main(["replay", str(stored / name)]) == 0
    assert main(["report", str(stored / name)]) == 0
    tones = airmeans.load_run(stored / name).summary["air_resources_per_round"]
    assert f"<b>{tones:,}</b>tones a round" in (stored / name / "report.html").read_text()
    assert "a waterfall" in (stored / name / "report.html").read_text()


@pytest.mark.parametrize("name", ["linktest-1", "linktest-2", "linktest-3"])
def test_a_link_test_gets_its_page(stored, name):
    assert main(["report", str(stored / name)]) == 0
    assert "<b>PASS</b>" in (stored / name / "report.html").read_text()


@pytest.mark.parametrize("name", ["testbed-survey-2", "testbed-trials-2"])
def test_a_recording_that_two_releases_made_replays(stored, name):
    assert main(["testbed", "--resume", f"--out={stored / name}", "--set=rounds=30"]) == 0
    assert main(["replay", str(stored / name)]) == 0


def test_the_papers_scheme_gives_the_centroids_that_it_gave(stored):
    run = airmeans.load_run(stored / "simulate-paper-2")
    again = airmeans.simulate(run.experiment)
    assert again.centroids == pytest.approx(run.centroids, rel=1e-9)  # processors round differently
    assert again.summary["cost"].items() <= run.summary["cost"].items()


@pytest.mark.parametrize("name", ["simulate-1", "simulate-2", "testbed-2", "testbed-paper-3"])
def test_the_live_page_shows_a_run_folder(stored, name):
    state, run = FolderView(stored / name).state(), airmeans.load_run(stored / name)
    assert state["centroids"] == run.centroids.T.tolist()
    assert state["curves"][0][2] == tuple(run.rounds["inertia"])


@pytest.mark.parametrize("name", ["open-air-simulate-2", "open-air-2"])
def test_a_folder_of_open_air_opens_replays_and_resumes(stored, name):
    summary = airmeans.load_run(folder := stored / name).summary
    assert (summary["task"], summary["rounds"]) == ("ramp", 3)
    assert main(["report", str(folder)]) == 0
    keys = {"plugins": [stored / "summing.py"], "fidelity": summary["fidelity"]}
    with airmeans.open_air(task="ramp", out=folder, resume=True, **keys) as air:
        assert (air.round, air.state) == (3, {})
        assert air.sum(1, 1.0, send={"w": [1.0]}, repeats=100).total == pytest.approx(1, abs=0.3)
    assert airmeans.load_run(folder).rounds["tones"].tolist() == [64, 64, 64, 200]
    assert summary["fidelity"] == "simulate" or main(["replay", str(folder)]) == 0


@pytest.mark.parametrize("name", ["open-air-simulate-3", "open-air-3"])
def test_a_loops_state_and_metrics_come_back(stored, name):
    run = airmeans.load_run(folder := stored / name)
    keys = {"plugins": [stored / "summing.py"], "fidelity": run.summary["fidelity"]}
    assert run.summary["fidelity"] == "simulate" or main(["replay", str(folder)]) == 0
    with airmeans.open_air(task="ramp", out=folder, resume=True, **keys) as air:
        assert (air.round, air.state["total"].max()) == (3, run.rounds["largest"][-1])


def test_a_learnt_model_opens_and_learns_on(stored):
    run = airmeans.load_run(folder := stored / "learn-3")
    assert sum(weights.size for weights in run.weights.values()) == 65 * 10
    assert main(["simulate", "--resume", f"--out={folder}", "--set=rounds=6"]) == 0
    loss = airmeans.load_run(folder).rounds["test_loss"]
    assert loss[-1] < loss[2] == run.rounds["test_loss"][-1]


def test_a_stored_status_tells_of_the_nodes_and_of_a_kill(stored):
    account = Account(Glance(stored / "testbed-private-killed-3"))
    assert account.state in ("killed", "no news")  # only its own machine can tell which
    assert [node.name for node in account.nodes] == ["d1", "d2"]


def test_a_ledger_with_accounts_is_paid_into_once_more(stored):
    folder = stored / "testbed-private-killed-3"
    before = json.loads((ledger := folder / "ledgers" / "0.ledger").read_text())
    settings, control = airmeans.Experiment(folder / "experiment.yaml")._settings, Control()

    def stop_at_a_new_release(round, curves):
        if json.loads(ledger.read_text())["releases"] != before["releases"]:
            control.stop.set()

    control.on_round = stop_at_a_new_release
    run_job(settings, "testbed", folder=Destination(folder, resume=True), control=control)
    after = json.loads(ledger.read_text())
    assert list(after["releases"].items())[:-1] == list(before["releases"].items())
    assert [x["rho"] for x in after["accounts"]] == [x["rho"] for x in before["accounts"]]


def test_a_killed_private_run_resumes_on_its_ledgers_and_pays_once(stored):
    folder = stored / "testbed-private-killed-2"

    def paid():
        books = (json.loads(path.read_text()) for path in sorted(folder.glob("ledgers/*.ledger")))
        return [[(x["rho"], x["answer"]) for x in book["releases"].values()] for book in books]

    before, control, seen = paid(), Control(), []
    held = airmeans.load_run(folder).summary["rounds"]

    def stop_at_a_new_release(round, curves):
        seen.append(paid())
        if seen[-1] != before:
            control.stop.set()

    control.on_round = stop_at_a_new_release
    settings = airmeans.Experiment(folder / "experiment.yaml")._settings
    run = run_job(settings, "testbed", folder=Destination(folder, resume=True), control=control)
    assert run.rounds["round"].tolist() == list(range(1, run.summary["rounds"] + 1))
    assert run.summary["rounds"] > held + 3
    assert seen[:3] == [before] * 3
    for old, new in zip(before, paid(), strict=True):
        assert new[:-1] == old


def test_a_finished_private_run_keeps_its_guarantee(stored):
    assert main(["report", str(folder := stored / "testbed-private-2")]) == 0
    assert "ε = 4," in (folder / "report.html").read_text()


def test_a_pickled_estimator_predicts_and_fits_again(stored):
    model = pickle.loads((stored / "estimator-2.pickle").read_bytes())
    points = np.random.default_rng(0).normal(size=(60, 2)) + 9 * (np.arange(60) % 3)[:, None]
    assert (model.predict(points) == model.labels_).all()
    assert (model.run_.experiment["job"], model.run_.summary["rounds"]) == ("kmeans", 20)
    assert "<img" in model.run_._repr_html_()
    centroids = model.cluster_centers_
    assert np.sort(model.fit(points).cluster_centers_, axis=0) == pytest.approx(
        np.sort(centroids, axis=0), abs=0.05
    )


@pytest.mark.parametrize("name", ["testbed-1", "linktest-1", "testbed-2"])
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
