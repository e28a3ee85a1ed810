"""Long trials with real processes on loopback: python benchmarks/endurance.py [PART ...]"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import airmeans
from tests.support import programs
from tests.support.kills import kill_repeatedly
from tests.support.programs import Lab, sets

KILLS = 50


def server_kills(folder):
    with Lab() as lab:
        lab.start_air(*sets(air__preset="lab"))
        nodes = [lab.start_node(f"--name=d{number}") for number in (1, 2, 3)]

        def start(rounds=1_000_000):
            keys = sets(rounds=rounds)
            return lab.start_server("bench", "--devices=3", *keys, "--out", folder, "--resume")

        rounds = kill_repeatedly(start, folder, KILLS, np.random.default_rng(0), 1.5)[-1] + 20
        statuses = [start(rounds).wait(), *(node.wait() for node in nodes)]
    once = airmeans.load_run(folder).rounds["round"].tolist() == list(range(1, rounds + 1))
    print(f"server, {KILLS} SIGKILLs: {rounds} rounds, each once: {once}; statuses {statuses}")


def simulate_kills(folder):
    """The adaptive schedule depends on `rounds`, so that stays the same throughout."""
    command = ["simulate", "bench", *sets(rounds=250_000), "--out", folder, "--resume"]
    with Lab() as lab:
        rng = np.random.default_rng(0)
        held = kill_repeatedly(lambda: lab.start(*command), folder, KILLS, rng, 0.8)
        lab.start(*command).wait(900)
    resumed = airmeans.load_run(folder)
    unbroken = airmeans.simulate(resumed.experiment)
    same = (resumed.centroids == unbroken.centroids).all() and all(
        (resumed.rounds[column] == unbroken.rounds[column]).all() for column in ("round", "inertia")
    )
    print(f"simulate, {KILLS} SIGKILLs up to round {held[-1]}: equal to an unbroken run: {same}")


def testbed(folder, *arguments):
    done = programs.airmeans("testbed", *arguments, "--out", folder, "--overwrite")
    assert done.returncode == 0, done.stderr
    return airmeans.load_run(folder)


def dropout(folder):
    for scheme in ("adaptive", "paper"):
        medians = []
        for share in (0, 0.2):
            keys = sets(scheme=scheme, rounds=300, air__preset="lab", network__dropout=share)
            keys += sets(update__min_cluster_size=5) if scheme == "paper" else []
            runs = [testbed(folder, "bench", *keys, *sets(seed=seed)) for seed in range(5)]
            medians.append(statistics.median(run.inertia for run in runs))
        print(
            f"{scheme}, 20% missing over none, 5 seeds: {medians[1] / medians[0]:.3f} (target 1.05)"
        )


def dropout_on_the_mall(folder):
    """Simulated, for enough seeds to see past the paper's scheme's local minima."""
    medians = []
    for share in (0, 0.2):
        keys = {"update": {"min_cluster_size": 5}, "network": {"dropout": share}}
        runs = [airmeans.simulate("mall", seed=seed, **keys) for seed in range(40)]
        medians.append(statistics.median(run.inertia for run in runs))
    print(f"paper, the mall, 20% missing over none, 40 seeds: {medians[1] / medians[0]:.3f}")


def hundred_nodes(folder):
    began_s = time.monotonic()
    run = testbed(folder, "mall", *sets(rounds=100, air__preset="lab"))
    simulated = airmeans.simulate(run.experiment, channel={"model": "selective"})
    radio = run.summary["radio"]
    print(
        f"the mall on {run.rounds['devices'].min():.0f} node processes, lab air: "
        f"{run.summary['status']}, {run.summary['rounds']} rounds in "
        f"{time.monotonic() - began_s:.0f} s, {radio['pages_per_round']:.1f} pages, "
        f"{1e3 * radio['airtime_s_per_round']:.1f} ms of air a round; "
        f"inertia over simulate's: {run.inertia / simulated.inertia:.3f}"
    )


def soak(folder):
    with Lab() as lab:
        keys = sets(rounds=11_000, air__preset="lab")
        program = lab.start("testbed", "bench", "--devices=3", *keys, "--out", folder)
        parent, readings = psutil.Process(program.process.pid), []
        for round in (1100, 5500, 9900):
            program.expect(f"round {round}/", 900)
            processes = [parent, *parent.children()]
            readings.append(
                [(p.memory_info().rss / 2**20, p.num_fds(), p.num_threads()) for p in processes]
            )
        status = program.wait(600)
    print(f"soak of 11,000 rounds, status {status}; at rounds 1100, 5500 and 9900:")
    for name, seen in zip(["server", "air", "node"], zip(*readings, strict=True), strict=False):
        print(
            f"  {name}: " + "; ".join(f"{mb:.1f} MB, {f} files, {t} threads" for mb, f, t in seen)
        )


PARTS = {
    part.__name__: part
    for part in (server_kills, simulate_kills, dropout, dropout_on_the_mall, hundred_nodes, soak)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    for name in parser.parse_args().parts or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[name](Path(scratch) / "run")
