"""Long frames against pages: python -m benchmarks.frames [PART ...] [--seeds N] [--backends B ...]

Five nodes send known values in two-tone. Times are the simulated air's, but for CPU.
docs/radio-link.md has the figures. The exit status is 1 if a target is missed.
"""

import argparse
import logging.handlers
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import airmeans
from airmeans.lab.runs import run_job
from tests.support import faults
from tests.support.memory_lab import MemoryLab
from tests.support.sums import one_sum

ROOM = {"air.preset": "room"}
BUSY = {"air.preset": "busy", "radio.carrier_hz": 2.45e9, "air.warm_up_ppm": 10}
PAGES = {"radio.max_symbols": 1}
missed = []


def judge(name, value, most):
    missed.extend([name] * (not value <= most))
    print(f"  {name}: {value:.3g} (at most {most:g})", flush=True)


def on_testbed(keys, values, rounds=5):
    """Real processes. The first round has the sync in it."""
    job = {"job": "sums", "jobs.sums.values": values, "jobs.sums.encoding": "two-tone"}
    return run_job(airmeans.Experiment(None, job | keys, rounds=rounds)._settings, "testbed")


def in_memory(keys, values, rounds):
    with MemoryLab("bench", keys).link() as link:
        return [one_sum(link, round, values) for round in range(1, rounds + 1)]


def backends(args):
    seeds = [{"seed": seed} for seed in range(args.seeds)]
    of_pages = [
        np.mean([np.mean((total - truth) ** 2) for _, total, truth in in_memory(keys, 100_000, 1)])
        for keys in (ROOM | PAGES | seed for seed in seeds)
    ]
    for backend in args.backends:
        for air, values, most_s in ((ROOM, 100_000, 1), (BUSY, 100_000, 2), (ROOM, 29_034, 0.4)):
            runs = [on_testbed(air | seed | {"radio.backend": backend}, values) for seed in seeds]
            of = {key: np.array([run.rounds[key] for run in runs]) for key in runs[0].rounds}
            print(f"{backend}, {air['air.preset']}, {values:,} values")
            times_s = of["bench_s"]
            print(
                f"  bench_s: median {np.median(times_s):.2f}, first {np.median(times_s[:, 0]):.2f}"
            )
            print(f"  over {most_s} s: {(times_s > most_s).sum()} of {times_s.size} sums")
            judge("worst bench_s", of["bench_s"].max(), most_s)
            judge("worst gain error", np.abs(of["gain"][:, -1] - 1).max(), 0.15)
            if air is ROOM and values == 100_000:
                judge("most captures", of["captures"].max(), 8)
                judge("most airtime_s", of["airtime_s"].max(), 0.4)
                judge(
                    "worst error over pages'", (of["rms_error"][:, -1] ** 2 / of_pages).max(), 1.25
                )


def _cost_of(values):
    """In a process of its own. A run of one short sum gives what starting costs."""
    before_s, run = time.process_time(), on_testbed(ROOM, values, 2)
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = np.array([time.process_time() - before_s, children.ru_utime + children.ru_stime])
    peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return cpu_s, int(peak_kb) / 1024, run.rounds["bench_s"]  # `ru_maxrss` counts the parent's too


def million(args):
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        idle, short, long = pool.map(_cost_of, (10, 100_000, 1_000_000))
    print("a million values")
    judge("bench_s", long[2].max(), 8)
    judge(
        "the server's CPU over that of 100,000", ((long[0] - idle[0]) / (short[0] - idle[0]))[0], 12
    )
    judge("all CPU, likewise", (long[0] - idle[0]).sum() / (short[0] - idle[0]).sum(), 12)
    judge("the server's MB", long[1], 400)


def kills(args):
    logging.getLogger("airmeans").addHandler(said := logging.handlers.BufferingHandler(10**6))
    for values, rounds in ((600, 40), (10_000, 24)):
        blamed, paces = 0, []
        for seed in range(20):
            lab, early = (
                MemoryLab("bench", {"air.preset": "busy", "data.devices": 4, "seed": seed}),
                rounds // 4,
            )
            faults.kill_while_looping(lab, early + 1)
            with lab.link() as link:
                sums = [one_sum(link, round, values)[0] for round in range(1, rounds + 1)]
            text = " ".join(record.getMessage() for record in said.buffer)
            blamed += any(f"'{n}'" in text or n not in sums[-1].answers for n in ("d1", "d2", "d4"))
            times_s = [each.bench_s for each in sums]
            paces.append(np.mean(times_s[1:early]) / np.mean(times_s[early:]))
            said.flush()
        print(f"20 kills of a looping node, {values:,} values; median pace {np.median(paces):.2f}")
        judge("runs that blame a healthy node", blamed, 0)
        judge("worst slowing", 1 / min(paces), 2)


def figure(args):
    picture = Figure((6, 3.6), dpi=150, layout="constrained")
    axes = picture.subplots()
    for label, keys, sizes in (
        ("frames where they pay, in room", ROOM, np.geomspace(100, 10**6, 13)),
        ("the same, in busy at 2.45 GHz", BUSY, np.geomspace(100, 10**6, 13)),
        ("pages alone, in room", ROOM | PAGES, np.geomspace(100, 10**5, 10)),
    ):
        sums = (in_memory(keys, round(size), 3 if size < 10**5 else 2) for size in sizes)
        times_s = [np.mean([summed.bench_s for summed, _, _ in each[1:]]) for each in sums]
        axes.loglog(sizes, sizes / times_s, "o-", markersize=3, label=label)
    axes.set(
        xlabel="values in a sum", ylabel="values a second", title="Five nodes, in simulated air"
    )
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="lower right")
    picture.savefig("docs/figures/values-a-second.png")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (backends, million, kills, figure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--backends", nargs="+", default=["loopback", "virtual-pluto"])
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments)
    sys.exit(bool(missed))
