"""Calibration and clustering in the `lab` air: python benchmarks/lab_air.py [PART ...]

Server and nodes are joined in memory, so that the air's truth is at hand for scoring. A test shows
that this gives the very centroids of `testbed`.
"""

import argparse
import functools
import json
import tempfile
from pathlib import Path

import numpy as np

import airmeans
from airmeans.analysis.baselines import pooled_inertia
from edge_server.link.linktest import run_linktest
from edge_server.phy.calibration import read_calibration
from tests.support import programs
from tests.support.memory_lab import MemoryLab
from tests.support.programs import sets

PAPER = {"scheme": "paper", "update.min_cluster_size": 5}
CASES = {
    "5 nodes, adaptive": {},
    "20 nodes, adaptive, 30 clusters": {"data.devices": 20, "clusters": 30},
    "5 nodes, paper, 50 clusters": PAPER | {"clusters": 50},
    "20 nodes, paper, 20 clusters": PAPER | {"data.devices": 20, "clusters": 20},
    "5 nodes, paper, 20 clusters, burst": PAPER | {"clusters": 20, "radio.framing": "burst"},
}


def scored_run(source, keys):
    lab, errors, calibration = MemoryLab(source, keys), [], []
    with tempfile.TemporaryDirectory() as scratch:

        def score(round):
            if not calibration:
                calibration.append(read_calibration(Path(scratch) / "calibration.json"))
            errors.extend(lab.true_errors(name, calibration[0]) for name in lab.nodes)

        return lab.run(Path(scratch), score), np.abs(errors).max(axis=0)


def compare(source, cases, seeds):
    print("case | pages | worst offset, spacings | worst power, dB | retakes | over simulate")
    for name, keys in cases.items():
        keys = {"air.preset": "lab", "rounds": 300, "channel.model": "selective"} | keys
        scored = [scored_run(source, keys | {"seed": seed}) for seed in seeds]
        runs, errors = zip(*scored, strict=True)
        simulated = [airmeans.simulate(run.experiment).inertia for run in runs]
        ratio = np.median([run.inertia for run in runs]) / np.median(simulated)
        pages = np.mean([run.summary["radio"]["pages_per_round"] for run in runs])
        retakes = np.mean([run.rounds["retakes"].sum() for run in runs])
        spacings, power_db = np.max(errors, axis=0)
        figures = f"{pages:.0f} | {spacings:.3f} | {power_db:.2f} | {retakes:.0f} | {ratio:.3f}"
        print(f"{name} | {figures}", flush=True)


def clustering(seeds):
    compare("bench", CASES, seeds)


def mall(seeds):
    compare("mall", {"the mall, 100 nodes, 100 rounds": PAPER | {"rounds": 100}}, seeds)


def early_stop(seeds):
    print("air | captures until within 1% | until it stops | inertia ÷ pooled; each median, worst")
    for preset in ("ideal", "lab", "room"):
        rows = []
        for seed in seeds:
            lab = MemoryLab(
                "bench", {"air.preset": preset, "adaptive.early_stop": True, "seed": seed}
            )
            with tempfile.TemporaryDirectory() as scratch:
                run = lab.run(Path(scratch))
            pooled, captures = pooled_inertia(lab.dataset.points, 6), run.rounds["captures"]
            first_good = np.argmax(np.r_[run.rounds["inertia"], run.inertia, 0] <= 1.01 * pooled)
            rows.append((captures[:first_good].sum(), captures.sum(), run.inertia / pooled))
        spreads = (f"{np.median(x):.4g}, {max(x):.4g}" for x in np.transpose(rows))
        print(preset, *spreads, sep=" | ", flush=True)


def switches(seeds):
    print("switched off | passes | names the cause | offset | power, dB | gain | error over law")
    for switch in (None, "correct_frequency", "level_power"):
        results = []
        for seed in seeds:
            keys = {"air.preset": "lab", "seed": seed} | (
                {f"radio.{switch}": False} if switch else {}
            )
            with MemoryLab("bench", keys).link() as link:
                results.append(run_linktest(link, 40, 50).result)
        figures = [
            [
                max(abs(node["residual_spacings"]) for node in result["nodes"].values()),
                max(abs(node["power_db"]) for node in result["nodes"].values()),
                1 + result["gain_error"],
                result["rms_error"] / result["law_selective"],
            ]
            for result in results
        ]
        passes = sum(result["passed"] for result in results)
        named = sum(f"radio.{switch}" in " ".join(result["causes"]) for result in results)
        print(switch, passes, named, *(f"{x:.2f}" for x in np.median(figures, axis=0)), sep=" | ")


def antennas(seeds):
    def on_the_channel(count, seed):
        values = np.random.default_rng(seed).uniform(-1, 1, (5, 2000))
        heard = airmeans.air_sum(values, channel="selective", antennas=count, seed=seed)
        return np.mean((heard - values.sum(axis=0)) ** 2)

    def by_linktest(count, seed, **keys):
        keys = sets(channel__antennas=count, seed=seed, **keys)
        with tempfile.TemporaryDirectory() as scratch:
            programs.airmeans("linktest", "--devices=5", *keys, "--out", scratch)
            return json.loads((Path(scratch) / "linktest.json").read_text())["rms_error"] ** 2

    plutos = functools.partial(by_linktest, radio__backend="virtual-pluto")
    for name, error in {
        "air_sum, selective": on_the_channel,
        "virtual Plutos, lab": functools.partial(plutos, air__preset="lab"),
        "virtual Plutos, room": functools.partial(plutos, air__preset="room"),
    }.items():
        one, two = (np.mean([error(count, seed) for seed in seeds]) for count in (1, 2))
        print(f"{name}: squared error of two antennas ÷ one: {two / one:.2f}", flush=True)


PARTS = {part.__name__: part for part in (clustering, mall, early_stop, switches, antennas)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    for name in args.parts or PARTS:
        PARTS[name](range(args.seeds))
