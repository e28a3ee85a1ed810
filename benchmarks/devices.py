"""Many devices on five radios: python -m benchmarks.devices [PART ...] [--seeds N] [--rounds N]

docs/devices.md has the figures. The exit status is 1 if a target is missed.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from matplotlib.figure import Figure

import airmeans
from airmeans.analysis.baselines import pooled_inertia
from airmeans.lab.runs import run_job
from common.jobs.tasks import known_values
from tests.support.memory_lab import MemoryLab
from tests.support.sums import one_sum

missed = []


def judge(name, value, least, most):
    missed.extend([name] * (not least <= value <= most))
    print(f"  {name}: {value:.3f} ({least:g} to {most:g})", flush=True)


def on_five(devices):
    return {"data.devices": devices, "data.devices_per_node": -(-devices // 5)}


def _papers_loss(keys):
    if "air.preset" not in keys:
        return airmeans.simulate(airmeans.Experiment("mall", keys)).summary["loss"]
    with tempfile.TemporaryDirectory() as folder:
        lab = MemoryLab("mall", keys | {"data.devices_per_node": 20, "audit": True})
        return lab.run(Path(folder)).summary["loss"]


def paper(args):
    """In memory: the same samples and logic, without sockets."""
    seeds = [{"seed": seed, "rounds": args.rounds} for seed in range(args.seeds or 20)]
    with ProcessPoolExecutor(args.workers) as pool:
        simulated = np.median(list(pool.map(_papers_loss, seeds)))
        print(f"The paper's scheme on the mall, {args.rounds} rounds: median loss over simulate's")
        for air in ("lab", "room"):
            losses = pool.map(_papers_loss, [keys | {"air.preset": air} for keys in seeds])
            judge(air, np.median(list(losses)) / simulated, 0.9, 1.1)


def adaptive(args):
    print("The adaptive scheme on the mall, 40 rounds, room, virtual Plutos: inertia over pooled")
    keys = {
        "update": None,
        "scheme": "adaptive",
        "air.preset": "room",
        "radio.backend": "virtual-pluto",
    }
    for name, devices, most in (
        ("100 tiles", {"data.devices_per_node": 20}, 1.02),
        ("1000 spread devices", on_five(1000), 1.03),
    ):
        ratios = []
        for seed in range(args.seeds or 5):
            experiment = airmeans.Experiment("mall", keys | devices, rounds=40, seed=seed)
            run = run_job(experiment._settings, "testbed")
            ratios.append(run.inertia / pooled_inertia(run._dataset.points, 100))
        judge(f"{name}, median (worst {max(ratios):.3f})", np.median(ratios), 0, most)


def error_and_airtime(keys, values=2000, rounds=8):
    """The squared error over its law, worked out from the values alone; and a sum's airtime.

    A lone device's own path is real, and fades whatever `channel.model` says.
    """
    lab, errors, laws, airtimes_s = MemoryLab("bench", keys), [], [], []
    channel = lab.settings.channel
    with lab.link() as link:
        for round in range(1, rounds + 1):
            summed, total, truth = one_sum(link, round, values)
            sent = known_values(lab.settings.seed, round, list(summed.devices), values)
            energy = 2 * np.maximum([sent, -sent], 0)  # (tones, devices, values)
            variance = (energy.sum(axis=1) + channel.noise_power) ** 2
            variance -= (energy**2).sum(axis=1) * (channel.model == "awgn" and len(sent) > 5)
            errors.append(np.mean((total - truth) ** 2))
            laws.append(variance.sum(axis=0).mean() / 4)
            airtimes_s.append(summed.airtime_s)
    return np.mean(errors) / np.mean(laws), np.mean(airtimes_s[1:])


def law(args):
    for air, model in itertools.product(("lab", "room"), ("selective", "awgn")):
        print(f"{air}, {model}: the squared error over the law, pooled over the seeds")
        for devices in (5, 100, 1000):
            keys = on_five(devices) | {"air.preset": air, "channel.model": model}
            seeds = range(args.seeds or 5)
            ratios = [error_and_airtime(keys | {"seed": seed})[0] for seed in seeds]
            judge(f"{devices} devices (worst {max(ratios):.2f})", np.mean(ratios), 0.8, 1.25)


def _timed(keys):
    """The whole command, and its largest node's peak in MB."""
    with tempfile.TemporaryDirectory() as folder:
        sets = [f"--set={key}={value}" for key, value in keys.items()]
        command = [sys.executable, "-m", "airmeans", "testbed", "mall", *sets, "--out", folder]
        began_s, peak = time.monotonic(), 0
        with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None:
                try:
                    nodes = [each for each in run.children() if "node" in each.cmdline()]
                    statuses = [Path(f"/proc/{each.pid}/status").read_text() for each in nodes]
                    peak = max([peak, *(int(x.split("VmHWM:")[1].split()[0]) for x in statuses)])
                except (psutil.Error, OSError, IndexError):
                    pass
                time.sleep(0.25)
        assert airmeans.load_run(folder).summary["status"] == "finished"
        return time.monotonic() - began_s, peak / 1024


def speed(args):
    for scheme in ("adaptive", "paper"):
        keys = {"scheme": scheme, "rounds": args.rounds, "air.preset": "room"}
        (few_s, _), (many_s, node_mb) = (_timed(keys | on_five(n)) for n in (5, 1000))
        print(f"{scheme}, {args.rounds} rounds: {few_s:.1f} s for 5 devices, {many_s:.1f} for 1000")
        judge("wall time over that of 5", many_s / few_s, 0, 3)
        judge("a node's MB", node_mb, 0, 300)


def figure(args):
    counts = [5, 15, 50, 100, 300, 1000, 3000]
    keys = {"air.preset": "room", "channel.model": "selective", "channel.snr_db": 10}
    picture = Figure((6, 3.6), dpi=150, layout="constrained")
    axes = picture.subplots()
    for values, label in ((1000, "1000 values, in pages"), (20_000, "20,000 values, in a frame")):
        airtimes_s = [error_and_airtime(keys | on_five(n), values, 3)[1] for n in counts]
        axes.semilogx(counts, 1e3 * np.array(airtimes_s), "o-", label=label)
    axes.set(xlabel="devices", ylabel="airtime of a sum, ms", ylim=(0, 60))
    axes.set_title("Five radios, in a simulated room")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    picture.savefig("docs/figures/airtime-against-devices.png")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, adaptive, law, speed, figure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments)
    sys.exit(bool(missed))
