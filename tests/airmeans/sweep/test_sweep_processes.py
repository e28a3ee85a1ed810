"""Sweeps on clusters of real processes, which get interrupted, killed and lost."""

import contextlib
import os
import signal
import socket

import numpy as np
import psutil
import pytest

from airmeans.lab.runs import run_job
from airmeans.sweep import cluster
from common.settings.experiment_file import load_settings
from tests.support.sweeps import finished, is_gone, line_with, program, sweep, table, wait_until

SEEDS = 40
SETTINGS = {"scheme": "paper", "clusters": 3, "rounds": 60, "data.devices": 4}
SETTINGS["channel.model"] = "exact"  # which spares each run its digital rivals


@pytest.fixture
def experiment(tmp_path):
    """A sweep's arguments, and the inertias that one plain process gets for it."""
    data = tmp_path / "points.csv"
    np.savetxt(
        data,
        np.random.default_rng(0).normal(size=(50, 2)),
        delimiter=",",
        header="x,y",
        comments="",
    )
    settings = SETTINGS | {"data.file": str(data)}
    runs = (run_job(load_settings(None, settings | {"seed": seed})) for seed in range(SEEDS))
    changes = [f"--set={key}={value}" for key, value in settings.items()]
    return ["sweep", *changes, "--seeds", SEEDS, "--out", tmp_path / "out"], [
        r.inertia for r in runs
    ]


def inertias(folder):
    return [float(row["inertia"]) for row in table(folder)]


@pytest.mark.slow
def test_ctrl_c_and_a_kill_lose_nothing_and_leave_no_process(tmp_path, experiment):
    (arguments, expected), out = experiment, tmp_path / "out"
    with program("airmeans", *arguments, "--workers", 2) as first:
        wait_until(lambda: finished(out))
        family = [psutil.Process(first.pid), *psutil.Process(first.pid).children(recursive=True)]
        sockets = [found for process in family for found in process.net_connections()]
        os.killpg(first.pid, signal.SIGINT)  # as a terminal does
        said = first.stderr.read()
        assert first.wait() == 130
        wait_until(lambda: all(map(is_gone, family)))
    assert {found.laddr.ip for found in sockets} == {"127.0.0.1"}
    assert "--resume" in said
    assert "Traceback" not in said
    kept = finished(out)
    assert sum(row["status"] == "finished" for row in table(out)) == len(kept) < SEEDS

    with program("airmeans", "sweep", "--out", out, "--resume", "--workers", 1) as second:
        wait_until(lambda: len(finished(out)) > len(kept))
        family = psutil.Process(second.pid).children(recursive=True)
        second.kill()
        wait_until(lambda: all(map(is_gone, family)))
    assert kept.items() < finished(out).items()
    kept = finished(out)

    with program("airmeans", *arguments, "--resume", "--workers", 1) as third:
        wait_until(lambda: len(finished(out)) > len(kept))
        for child in psutil.Process(third.pid).children():
            if "spawn_main" in " ".join(child.cmdline()):
                child.kill()  # the only worker
                break
        else:
            pytest.fail("The sweep has no worker.")
        said = third.stderr.read()
        assert third.wait() == 0, said
    assert "Traceback" not in said
    assert kept.items() < finished(out).items()
    assert inertias(out) == expected


@pytest.mark.slow
def test_separate_scheduler_and_workers(tmp_path, experiment):
    (arguments, expected), out = experiment, tmp_path / "out"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with contextlib.ExitStack() as stack:
        scheduler = stack.enter_context(program("dask", "scheduler", *local, "--port", 0))
        address = line_with(scheduler, "Scheduler at:").split()[-1]
        client = stack.enter_context(program("airmeans", *arguments, "--scheduler", address))
        line_with(client, "has no workers")
        (tmp_path / "points.csv").unlink()  # workers on other machines could not see it either

        def start_worker():
            options = ("--no-nanny", "--nthreads", 2, "--local-directory", tmp_path)
            return stack.enter_context(program("dask", "worker", address, *local, *options))

        first = start_worker()
        wait_until(lambda: finished(out))
        first.kill()  # with the only copy of the data that a worker holds
        assert len(finished(out)) < SEEDS
        start_worker(), start_worker()
        assert client.wait() == 0, client.stderr.read()
        assert inertias(out) == expected

        endless = ("bench", "--seeds", 10_000, "--set", "rounds=5", "--out", tmp_path / "long")
        client = stack.enter_context(program("airmeans", "sweep", *endless, "--scheduler", address))
        wait_until(lambda: finished(tmp_path / "long"))
        scheduler.kill()
        said = client.stderr.read()
        assert client.wait() == 1
    assert "The scheduler is gone" in said
    assert "Traceback" not in said
    assert {row["status"] for row in table(tmp_path / "long")} == {"finished", "unfinished"}


def test_a_scheduler_that_is_not_there(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert sweep("bench", "--scheduler", f"tcp://{address}", "--out", tmp_path / "a") == 1
        assert "No Dask scheduler answers" in capsys.readouterr().err
        assert sweep("bench", "--scheduler", f"mail://{address}", "--out", tmp_path / "b") == 2
        assert "--scheduler cannot be" in capsys.readouterr().err
