"""A user's own task, at each fidelity."""

import json
import threading

import numpy as np
import psutil
import pytest

import airmeans
from airmeans.cli import main
from tests.support.plugins import write_plugin
from tests.support.programs import Lab
from tests.support.programs import airmeans as command

POINTS = np.repeat([[0.5, -0.2], [0.3, -0.9], [0.4, 0.1]], 4, axis=0)
DEVICES = np.arange(12) // 4
TOTAL = [1.2, -1.0]
HERE = pytest.mark.parametrize("fidelity", ["simulate", "testbed"])


@pytest.fixture
def plugin(tmp_path):
    return write_plugin(tmp_path / "mine.py")


def opened(plugin, task="means", **keys):
    return airmeans.open_air(points=POINTS, devices=DEVICES, task=task, plugins=[plugin], **keys)


def our_children():
    return [c for c in psutil.Process().children() if "--follow-parent" in c.cmdline()]


@HERE
def test_each_encoding_sums_and_a_long_vector_goes_in_a_frame(plugin, tmp_path, fidelity):
    with opened(plugin, fidelity=fidelity, air={"preset": "lab"}, out=tmp_path / "run") as air:
        for encoding in ("two-tone", "numerals", "offset"):
            heard = air.sum(2, 1.0, encoding=encoding, repeats=600)
            assert heard.total == pytest.approx(TOTAL, abs=0.45), encoding
        votes = air.sum(2, 1.0, encoding="vote", repeats=100)
        long = air.sum(3000, 2.0, send={"size": 3000, "gain": 2})
    assert (votes.total.tolist(), votes.nodes) == ([3, -3], ("0", "1", "2"))
    assert (long.devices, long.round, long.tones) == (3, 5, 6000)
    assert long.total.reshape(-1, 2).mean(axis=0) / 2 == pytest.approx(TOTAL, rel=0.12)
    run = airmeans.load_run(tmp_path / "run")
    assert (run.summary["status"], run.summary["task"]) == ("finished", "means")
    assert run.rounds["tones"].tolist() == [2400, 12000, 1200, 400, 6000]
    assert fidelity == "simulate" or run.rounds["captures"][-1] <= 4
    assert not our_children()


def test_repeats_divide_the_squared_error(plugin):
    with opened(plugin, channel={"model": "selective"}) as air:
        errors = [
            air.sum(4000, 1, send={"size": 4000}, repeats=repeats).total - np.tile(TOTAL, 2000)
            for repeats in (1, 4)
        ]
    assert np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2) == pytest.approx(4, rel=0.2)


def test_the_exact_channel_gives_the_clipped_sum_or_the_noiseless_votes(plugin):
    with opened(plugin, channel={"model": "exact"}) as air:
        assert air.sum(2, 0.45, encoding="numerals").total == pytest.approx([1.15, -0.55])
        assert air.sum(2, 0.45, encoding="vote").total == pytest.approx([3 * 0.45, -3 * 0.45])


def test_both_fidelities_rehearse_the_same_absences(plugin):
    def who(fidelity):
        with opened(plugin, fidelity=fidelity, network={"dropout": 0.3}) as air:
            return [air.sum(2, 1).nodes for _ in range(15)]

    assert who("simulate") == who("testbed")
    assert {len(nodes) for nodes in who("simulate")} == {2, 3}


@HERE
def test_a_failing_task_is_named_and_the_others_go_on(plugin, tmp_path, fidelity):
    keys = {"network": {"deadline_s": 1.5}, "out": tmp_path / "run"}
    signs = ["ZeroDivisionError", "not returned in 1.2 s", "NaN", "shape (2, 1)", "NoneType"]
    with opened(plugin, "faulty", fidelity=fidelity, **keys) as air:
        for how, sign in enumerate(signs):
            if (fidelity, how) == ("simulate", 1):  # it waits for a slow task
                continue
            heard = air.sum(2, 1, send={"how": how, "nodes": 1}, repeats=100)
            assert heard.nodes == ("1", "2")
            assert heard.total == pytest.approx([2, -2], abs=0.7)
            log = (tmp_path / "run" / "events.log").read_text()
            entry = log.partition(f"Round {heard.round}: node '0' is muted. ")[2]
            assert entry.startswith("The task 'faulty' of mine.py")
            assert sign in entry
            assert how > 1 or "# the very line" in entry
            assert "guard.py" not in entry
            while air.sum(2, 1, send={"how": 9, "nodes": 0}).devices < 3:
                pass  # a hung call takes a moment to end
        with pytest.raises(airmeans.AirmeansError, match=r"3 of 3 nodes failed.*division by zero"):
            air.sum(2, 1, send={"how": 0, "nodes": 3})
        assert air.sum(2, 1, send={"how": 9, "nodes": 0}).devices == 3


def test_without_telemetry_a_failure_quotes_nothing(plugin):
    with (
        opened(plugin, "faulty", fidelity="testbed", telemetry=False) as air,
        pytest.raises(airmeans.AirmeansError, match=r"raised ZeroDivisionError\.$") as failure,
    ):
        air.sum(2, 1, send={"how": 0, "nodes": 3})
    assert not failure.value.trace


def test_nodes_that_crash_end_the_testbed_at_once(tmp_path):
    body = "import os\nairmeans.register_task('crash', lambda node, sent: os._exit(7))"
    plugin = write_plugin(tmp_path / "crash.py", body)
    with (
        pytest.raises(airmeans.AirmeansError, match="ended with status 7"),
        opened(plugin, "crash", fidelity="testbed") as air,
    ):
        air.sum(2, 1)
    assert not our_children()


def test_a_recording_replays_and_the_users_own_error_passes_unchanged(plugin, tmp_path, capsys):
    def script():
        keys = {"radio": {"record": True}, "air": {"preset": "lab"}, "out": tmp_path / "run"}
        with opened(plugin, fidelity="testbed", **keys) as air:
            totals.extend(air.sum(900, 1, send={"size": 900}, encoding="numerals").total)
            totals.extend(air.sum(2, 1, repeats=3).total)
            raise FileNotFoundError("mine")

    totals = []
    with pytest.raises(FileNotFoundError, match="mine"):
        script()
    assert not our_children()
    assert airmeans.load_run(tmp_path / "run").summary["status"] == "stopped"
    assert main(["replay", str(tmp_path / "run"), "--out", str(tmp_path / "again")]) == 0
    again = np.loadtxt(tmp_path / "again" / "sums.csv", delimiter=",", skiprows=1)
    assert again[:, 2].tolist() == totals
    assert "a waterfall" in (tmp_path / "run" / "report.html").read_text()
    fewer = ["--set=radio.periods=8", "--out", str(tmp_path / "fewer")]
    assert main(["replay", str(tmp_path / "run"), *fewer]) == 0
    other = np.loadtxt(tmp_path / "fewer" / "sums.csv", delimiter=",", skiprows=1)[:, 2]
    assert 0 < np.std(other - totals) < 0.5 * np.std(totals)


def test_it_works_off_the_main_thread_without_a_with_block_and_without_data(tmp_path):
    body = "airmeans.register_task('count', lambda node, sent: 1.0 + len(node.points))"
    plugin, found = write_plugin(tmp_path / "count.py", body), []

    def cells():
        air = airmeans.open_air(task="count", plugins=plugin, fidelity="testbed", nodes=["a", "b"])
        found.append(air.sum(1, 1, repeats=300))
        air.close()
        air.close()
        with pytest.raises(ValueError, match="closed"):
            air.sum(1, 1)
        found.append("closed")

    (thread := threading.Thread(target=cells)).start()
    thread.join()
    assert (found[0].nodes, found[1]) == (("a", "b"), "closed")
    assert found[0].total == pytest.approx([2], abs=0.4)


def test_a_task_typed_into_a_notebook_simulates_and_says_how_to_reach_the_testbed():
    cell = "airmeans.register_task('typed', lambda node, sent: [1.0])"
    for _ in range(2):  # cells are run again
        exec(compile(cell, "<cell>", "exec"), {"airmeans": airmeans})
    with airmeans.open_air("bench", task="typed", channel={"model": "exact"}) as air:
        assert air.sum(1, 1).total.tolist() == [5]
    with pytest.raises(ValueError, match="%%writefile"):
        airmeans.open_air("bench", task="typed", fidelity="testbed")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"size": 0}, "size is 0"),
        ({"size": 2.5}, "size is 2.5"),
        ({"v_max": float("nan")}, "v_max is nan"),
        ({"v_max": [1, 2, 3]}, "one positive number"),
        ({"repeats": 3_000_000}, "the limit is"),
        ({"encoding": "mine"}, "no encoding"),
        ({"send": np.ones(2)}, "not a mapping"),
        ({"send": {"w": [np.inf]}}, "'w' with a NaN or an infinity"),
        ({"send": {"w": "text"}}, "arrays of numbers"),
        ({"send": {"w": [[1], [1, 2]]}}, "arrays of numbers"),
        ({"send": {"w": np.zeros(2**22)}}, "over 30 MiB"),
    ],
)
def test_a_bad_argument_is_refused_and_the_link_lives_on(plugin, keys, words):
    with opened(plugin) as air:
        with pytest.raises(ValueError, match=words):
            air.sum(**{"size": 2, "v_max": 1} | keys)
        assert air.sum(2, 1).round == 1


def test_keyed_nodes_that_the_user_starts_must_have_the_very_task(plugin, tmp_path, caplog):
    assert command("init", tmp_path / "lab", "--nodes=a,b,c,d").returncode == 0
    experiment = tmp_path / "lab" / "server" / "experiment.yaml"
    np.savetxt(tmp_path / "own.csv", POINTS[:4], delimiter=",", header="x,y", comments="")
    (tmp_path / "copy.py").write_bytes(plugin.read_bytes().replace(b"\n", b"\r\n"))
    (tmp_path / "edited.py").write_text(plugin.read_text().replace("mean(", "max("))
    flags = {"a": [f"--plugin={plugin}"], "b": [f"--plugin={tmp_path}/copy.py"]}
    flags |= {"c": [], "d": [f"--plugin={tmp_path}/edited.py"]}
    with Lab() as lab:
        lab.start_air(experiment)
        nodes = {
            name: lab.start_node(
                tmp_path / "lab" / "nodes" / name / "node.yaml",
                "--data",
                tmp_path / "own.csv",
                *own,
            )
            for name, own in flags.items()
        }
        for node in nodes.values():
            node.expect("Waiting for the server")
        keys = {"network": {"bind": lab.server, "join_timeout_s": 4}, "radio": {"address": lab.air}}
        with airmeans.open_air(
            experiment,
            task="means",
            plugins=[plugin],
            fidelity="server",
            out=tmp_path / "r",
            **keys,
        ) as air:
            heard = air.sum(2, 1, repeats=300)
        assert [node.wait() for node in nodes.values()] == [0, 0, 2, 2]
    assert heard.nodes == ("a", "b")
    assert heard.total == pytest.approx([1.0, -0.4], abs=0.25)
    version = json.loads((tmp_path / "r" / "summary.json").read_text())["task_version"]
    for name, words in (("c", 'no task "means"'), ("d", f"and {version} at the server")):
        assert words in nodes[name].output
        assert any(f"Node '{name}' left" in line and words in line for line in caplog.messages)
