"""What `open_air` gets from the engine: a state, curves, signals and a resume."""

import json
import signal
import sys

import numpy as np
import pytest

import airmeans
from airmeans.watch.folder_view import FolderView
from tests.support.kills import kill_repeatedly
from tests.support.plugins import write_plugin
from tests.support.programs import Lab

SCRIPT = """
    import json, sys

    folder, rounds, keys = sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3])
    with airmeans.open_air(
        "bench", task="means", plugins=[keys.pop("plugin")], data={"devices": 2}, out=folder,
        resume=True, **keys
    ) as air:
        seen = air.state.setdefault("seen", np.zeros(2))  # how many rounds, and their sum
        while air.round < rounds:
            seen += 1, air.sum(2, 100.0).round
            air.log(count=seen[0], total=seen[1])
            if air.round % 20 == 0 and keys["fidelity"] != "simulate" or air.round == 200:
                print("busy", flush=True)
"""


@pytest.fixture
def plugin(tmp_path):
    return write_plugin(tmp_path / "mine.py")


@pytest.fixture
def opened(plugin, tmp_path):
    keys = {"task": "means", "plugins": [plugin], "out": tmp_path / "run"}
    return lambda **more: airmeans.open_air("bench", **keys | more)


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


def starter(lab, plugin, fidelity):
    keys = {"plugin": str(plugin), "fidelity": fidelity}
    if fidelity == "server":
        lab.start_air()
        keys |= {"network": {"bind": lab.server}, "radio": {"address": lab.air}}
        for name in ("d1", "d2"):
            lab.start_node(f"--name={name}", f"--plugin={plugin}")
    script = write_plugin(plugin.with_name("script.py"), SCRIPT)
    arguments, text = (script, plugin.with_name("run")), json.dumps(keys)
    return lambda rounds=10**9: lab.start(*arguments, rounds, text, program=[sys.executable])


def assert_each_round_once(run, rounds):
    each = np.arange(1, rounds + 1)
    assert run.rounds["round"].tolist() == run.rounds["count"].tolist() == each.tolist()
    assert run.rounds["total"].tolist() == each.cumsum().tolist()


@pytest.mark.parametrize("fidelity", ["simulate", "testbed", "server"])
def test_a_killed_script_resumes_with_each_round_once(lab, plugin, tmp_path, fidelity):
    start = starter(lab, plugin, fidelity)
    (held,) = kill_repeatedly(start, tmp_path / "run", 1, np.random.default_rng(0), 0.5)
    assert airmeans.load_run(tmp_path / "run").summary["job"] == "open_air"
    assert start(held + 5).wait() == 0
    assert_each_round_once(airmeans.load_run(tmp_path / "run"), held + 5)


@pytest.mark.parametrize("fidelity", ["simulate", "testbed"])
def test_sigterm_finishes_the_folder(lab, plugin, tmp_path, fidelity):
    (script := starter(lab, plugin, fidelity)()).expect("busy")
    script.process.terminate()
    assert script.wait() == 128 + signal.SIGTERM
    assert airmeans.load_run(tmp_path / "run").summary["status"] == "stopped"
    assert (tmp_path / "run" / "report.html").exists()


def test_after_an_exception_the_state_and_the_round_agree(opened, tmp_path):
    def count_to(last, fail_at=None):
        with opened(resume=True) as air:
            air.state.setdefault("count", 0)
            while air.round < last:
                air.sum(2, 100)
                air.state["count"] += 1
                1 / (air.round != fail_at)
                air.log(count=air.state["count"])

    with pytest.raises(ZeroDivisionError):
        count_to(9, fail_at=4)
    count_to(9)
    assert airmeans.load_run(tmp_path / "run").rounds["count"].tolist() == list(range(1, 10))


def test_metrics_become_columns_and_curves_whenever_they_are_first_logged(opened, tmp_path):
    view, odd = FolderView(tmp_path / "run"), '=a,"<b>$'
    with opened() as air:
        for round in range(1, 7):
            air.sum(2, 100)
            air.log(loss=np.float32(1 / round), **({odd: round} if round in (3, 5) else {}))
            view.state()
    run = airmeans.load_run(tmp_path / "run")
    assert np.array_equal(run.rounds[odd], [np.nan, np.nan, 3, np.nan, 5, np.nan], equal_nan=True)
    assert run.summary["metrics"] == pytest.approx({"loss": 1 / 6, odd: 5})
    assert [curve[:2] for curve in view.state()["curves"]] == [
        ["loss", (1, 2, 3, 4, 5, 6)],
        [odd, (3, 5)],
    ]
    assert ",\"'=a" in (tmp_path / "run" / "rounds.csv").read_text()
    page = (tmp_path / "run" / "report.html").read_text()
    assert (page.count("against round"), "<b>$" in page) == (2, False)


@pytest.mark.parametrize(
    ("metrics", "words"),
    [
        ({"round": 1}, "link's own"),
        ({"a\nb": 1}, "cannot name a column"),
        ({"loss": [1, 2]}, "one real number"),
        ({"loss": "1"}, "one real number"),
        ({str(n): n for n in range(500)}, "at most"),
    ],
)
def test_a_bad_metric_is_refused_and_the_link_lives_on(opened, metrics, words):
    with opened(out=None) as air:
        assert air.features == ("x", "y")
        air.sum(2, 100)
        with pytest.raises(ValueError, match=words):
            air.log(**metrics)
        assert air.sum(2, 100).round == 2


def test_a_state_that_no_checkpoint_can_keep_is_refused_at_the_next_sum(opened):
    with opened() as air:
        air.state["model"] = object()
        with pytest.raises(ValueError, match=r"cannot keep state\['model'\]"):
            air.sum(2, 100)
        air.state.clear()


def test_a_folder_is_not_taken_over_by_another_loop_or_job(opened, tmp_path):
    opened().close()
    with pytest.raises(ValueError, match="resume=True"):
        opened()
    with pytest.raises(ValueError, match="the task has changed"):
        opened(resume=True, task="faulty")
    with pytest.raises(ValueError, match="a run of open_air, not of kmeans"):
        airmeans.simulate(out=tmp_path / "run", resume=True, data={"builtin": None})
