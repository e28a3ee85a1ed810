import resource
import subprocess

import filelock
import numpy as np
import pytest

import airmeans as api
from airmeans.cli import main
from airmeans.lab.runs import run_job
from edge_server.run.engine import Control
from edge_server.store.run_folder import Destination
from tests.support.kills import kill_repeatedly
from tests.support.memory_lab import MemoryLab
from tests.support.programs import AIRMEANS, Lab, airmeans, sets


def without_report(folder, control=None, resume=False, **keys):
    settings = api.Experiment("bench", keys)._settings
    return run_job(settings, folder=Destination(folder, resume), control=control)


def test_a_killed_simulation_resumes_to_the_very_same_run(tmp_path):
    keys = {"scheme": "paper", "update.min_cluster_size": 5}
    command = ["simulate", "bench", *sets(**keys, rounds=10_000_000), "--out", tmp_path, "--resume"]
    with Lab() as lab:
        held = kill_repeatedly(
            lambda: lab.start(*command), tmp_path, 3, np.random.default_rng(0), 0.3
        )
    resumed = without_report(tmp_path, resume=True, **keys, rounds=held[-1] + 10)
    unbroken = api.simulate(resumed.experiment)
    assert (resumed.centroids == unbroken.centroids).all()
    assert (resumed.rounds["inertia"] == unbroken.rounds["inertia"]).all()


@pytest.mark.parametrize("scheme", ["paper", "adaptive"])
@pytest.mark.parametrize("stop_at", [1, 33, 99])
def test_a_stopped_run_resumes_past_torn_rows(tmp_path, scheme, stop_at):
    control = Control()
    control.on_round = lambda round, _: round == stop_at and control.stop.set()
    keys = {"scheme": scheme, "network.dropout": 0.2}
    assert without_report(tmp_path / "a", control, **keys).summary["status"] == "stopped"
    with (tmp_path / "a" / "rounds.csv").open("a") as rounds:
        rounds.write(f"{stop_at + 1},1,1,5,0\n1")
    assert len(api.load_run(tmp_path / "a").rounds["round"]) == stop_at
    without_report(tmp_path / "a", resume=True, **keys)
    without_report(tmp_path / "b", **keys)
    for name in ("centroids.csv", "rounds.csv", "summary.json", "labels.csv", "tones.csv"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_a_full_disk_is_a_clear_error_and_the_run_resumes(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    command = ["simulate", "bench", *sets(scheme="paper", rounds=3000), "--out", tmp_path]
    full = airmeans(*command, preexec_fn=small_disk)
    assert full.returncode == 1
    assert "Cannot write" in full.stderr
    assert api.load_run(tmp_path).summary["status"] == "unfinished"
    assert airmeans(*command, "--resume").returncode == 0
    run = api.load_run(tmp_path)
    assert run.rounds["round"].tolist() == list(range(1, 3001))
    assert (run.centroids == api.simulate(run.experiment).centroids).all()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"seed": 1}, "seed was 0, not 1"),
        ({"clusters": 3}, "clusters was 6"),
        ({"channel.snr_db": 5}, "channel.snr_db"),
        ({"rounds": 5}, "already has 10"),
    ],
)
def test_other_settings_are_refused_and_nothing_is_touched(tmp_path, keys, words):
    without_report(tmp_path, rounds=10)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(api.AirmeansError, match=words):
        without_report(tmp_path, resume=True, **{"rounds": 20} | keys)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("changed", ["data", "init"])
def test_a_changed_file_is_refused(tmp_path, changed):
    for name in ("data", "init"):
        (tmp_path / f"{name}.csv").write_text("x,y\n1,2\n3,4\n5,9\n")
    keys = {"data.file": tmp_path / "data.csv", "init": tmp_path / "init.csv", "clusters": 3}
    without_report(tmp_path / "run", **keys, rounds=3)
    (tmp_path / f"{changed}.csv").write_text("x,y\n1,2\n3,4\n5,8\n")
    with pytest.raises(api.AirmeansError, match=f"{changed} has changed"):
        without_report(tmp_path / "run", resume=True, **keys, rounds=6)
    assert api.load_run(tmp_path / "run").summary["status"] == "finished"


@pytest.mark.parametrize("run", ["runs/first", "."])
def test_a_run_that_moved_with_its_data_resumes_and_reports(tmp_path, run, capsys):
    old, new = tmp_path / "old", tmp_path / "elsewhere" / "renamed"
    (old / "data").mkdir(parents=True)
    new.parent.mkdir()
    for name in ("points", "centroids"):
        (old / "data" / f"{name}.csv").write_text("x,y\n1,2\n3,4\n5,9\n")
    keys = {"data.file": old / "data/points.csv", "init": old / "data/centroids.csv"}
    without_report(old / run, **keys, clusters=3, rounds=3)
    old.rename(new)
    assert main(["report", str(new / run)]) == 0
    assert "missing" not in capsys.readouterr().err
    assert main(["simulate", "--resume", f"--out={new / run}", "--set=rounds=6"]) == 0
    resumed = api.load_run(new / run)
    assert resumed.summary["rounds"] == 6
    assert resumed.experiment["init"] == str(new / "data/centroids.csv")


def test_a_server_resumes_with_a_node_more(tmp_path):
    MemoryLab("bench", {"rounds": 2, "nodes": ["a", "b"]}).run(tmp_path)
    before = MemoryLab("bench", {"rounds": 4, "nodes": ["a", "b"]})
    after = MemoryLab("bench", {"rounds": 4, "nodes": ["a", "b", "c"]})
    for name in "ab":  # they keep their data
        after.nodes[name].dead = True
        after.start_node(name, before.dataset.share_of(name))
    assert after.run(tmp_path, resume=True).rounds["devices"].tolist() == [2, 2, 3, 3]


def test_no_run_overwrites_another_unasked_or_shares_its_folder(tmp_path):
    without_report(tmp_path, rounds=3)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(api.AirmeansError, match="--overwrite"):
        without_report(tmp_path, rounds=4)
    settings = api.Experiment("bench", rounds=2)._settings
    again = Destination(tmp_path, overwrite=True)
    with (
        filelock.FileLock(tmp_path / ".lock"),
        pytest.raises(ValueError, match="Another sweep or run"),
    ):
        run_job(settings, folder=again)
    assert run_job(settings, folder=again).summary["rounds"] == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_users_own_experiment_file_is_never_replaced(tmp_path):
    (tmp_path / "experiment.yaml").write_text("# mine\n")
    with pytest.raises(api.AirmeansError, match=r"experiment\.yaml"):
        api.simulate("bench", out=tmp_path, overwrite=True)
    assert (tmp_path / "experiment.yaml").read_text() == "# mine\n"


def test_a_run_never_replaces_its_own_inputs(tmp_path):
    without_report(tmp_path, rounds=3)
    with pytest.raises(api.AirmeansError, match="would replace it"):
        api.simulate("bench", init=tmp_path / "centroids.csv", out=tmp_path, overwrite=True)


def test_overwrite_keeps_the_old_run_until_the_new_one_starts(tmp_path):
    before = without_report(tmp_path, rounds=3)
    failing = sets(rounds=9, radio__max_tx_gain_db=-95)
    assert airmeans(
        "testbed", "bench", "--devices=1", *failing, "--out", tmp_path, "--overwrite"
    ).returncode
    after = api.load_run(tmp_path)
    assert (after.summary, after.experiment) == (before.summary, before.experiment)


def test_editing_the_folders_experiment_does_not_get_past_the_check(tmp_path):
    without_report(tmp_path, rounds=3)
    stored = tmp_path / "experiment.yaml"
    stored.write_text(stored.read_text().replace("snr_db: 20.0", "snr_db: 5"))
    with pytest.raises(api.AirmeansError, match=r"channel\.snr_db was 20"):
        api.simulate(out=tmp_path, resume=True, rounds=6)


@pytest.mark.parametrize(
    "resave", [lambda text: text.replace(",", ";"), lambda text: text.replace("\n2,", "\n7,")]
)
def test_a_damaged_table_of_rounds_is_refused_and_left_alone(tmp_path, resave):
    without_report(tmp_path, rounds=3)
    table = tmp_path / "rounds.csv"
    table.write_text(damaged := resave(table.read_text()))
    for attempt in (lambda: without_report(tmp_path, resume=True), lambda: api.load_run(tmp_path)):
        with pytest.raises(api.AirmeansError, match=r"rounds\.csv lacks round"):
            attempt()
    assert table.read_text() == damaged


def test_tables_saved_again_by_a_spreadsheet_still_resume_and_report(tmp_path):
    without_report(tmp_path, rounds=3)
    table, tones = tmp_path / "rounds.csv", tmp_path / "tones.csv"
    table.write_bytes(b"\xef\xbb\xbf" + table.read_bytes().strip().replace(b"\n", b"\r\n"))
    tones.write_text(tones.read_text().replace(",", ";"))
    assert "picture is left out" in airmeans("report", tmp_path).stderr
    assert api.simulate(out=tmp_path, resume=True, rounds=5).rounds["round"].tolist() == [
        1,
        2,
        3,
        4,
        5,
    ]


def test_a_closed_pipe_does_not_end_the_run(tmp_path):
    command = [*AIRMEANS, "simulate", "bench", "--out", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as program:
        program.stdout.close()
    assert api.load_run(tmp_path).summary["status"] == "finished"
