"""Print each speed figure of docs/speed.md beside its peer, measured in the same run.

    python benchmarks/speed.py [round] [survey] [node] [scaling] [devices] [help] [sweep] [radio]

Times are CPU time on one thread, but for `sweep`, which needs two idle cores.
The exit status is 1 if a target is missed.
"""

import argparse
import logging
import math
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from airmeans.experiment.defaults import resolved
from airmeans.experiment.jobs import job_for
from airmeans.lab.runs import run_job
from airmeans.simulator.link import SimulatedLink
from common.data.dataset import Dataset, numbered_names
from common.data.scenarios import builtin_dataset
from common.kmeans.kernels import PointSet
from common.kmeans.scheme import Holding
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings
from common.settings.experiment_file import load_settings
from edge_server.run.engine import Control
from edge_server.store.run_folder import Destination

SCHEMES = ("paper", "adaptive")
NUMERICAL_LIBRARIES = {"numpy", "scipy", "numba", "pandas", "sklearn", "matplotlib", "dask"}

missed = []


def verdict(name, figure, *, at_most=np.inf, at_least=-np.inf):
    met = at_least <= figure <= at_most
    if not met:
        missed.append(name)
    target = f"≤ {at_most:g}" if at_most < np.inf else f"≥ {at_least:g}"
    print(f"{name:<58}{figure:7.2f}   target {target:<6} {'met' if met else 'MISSED'}", flush=True)


def cpu_s(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def side_by_side(first, second, repeats):
    """Both medians, and the median ratio. Taking turns exposes both to the same disturbances."""
    first(), second()  # compile, and fill the caches
    pairs = [(first(), second()) for _ in range(repeats)]
    return (*np.median(pairs, axis=0), statistics.median(a / b for a, b in pairs))


def lloyd_step_s(points, centroids, steps):
    """A long fit less a short one, so that scikit-learn's checks and set-up do not count."""
    short, long = (
        KMeans(len(centroids), init=centroids, n_init=1, tol=0, max_iter=n) for n in (1, 1 + steps)
    )
    extra_s = cpu_s(partial(long.fit, points)) - cpu_s(partial(short.fit, points))
    return extra_s / (long.n_iter_ - short.n_iter_)


def mall_like(points, devices):
    """Draws of the mall, cut into tiles that hold equal numbers of points."""
    draws = [builtin_dataset("mall", seed).points for seed in range(points // 10_100 + 1)]
    table, strips = np.vstack(draws)[:points], 10 ** (len(str(devices)) // 2)
    strip = table[:, 0].argsort().argsort() * strips // points
    device = np.lexsort((table[:, 1], strip)).argsort() * devices // points
    return Dataset(table, ("x", "y"), device, numbered_names(devices), np.arange(1, points + 1))


def whole_round():
    points = builtin_dataset("mall", 0).points
    for scheme, target in zip(SCHEMES, (0.5, 0.8), strict=True):
        settings = load_settings("mall", {"scheme": scheme, "channel.model": "selective"})

        def round_s(settings=settings):
            with tempfile.TemporaryDirectory() as path:
                run = partial(run_job, settings, folder=Destination(Path(path)))
                return cpu_s(run) / settings.rounds

        def peer_s():
            return statistics.mean(lloyd_step_s(points, points[:100], 30) for _ in range(5))

        ours, theirs, ratio = side_by_side(round_s, peer_s, 7)
        verdict(
            f"mall round, {scheme}: {1e3 * ours:.2f} ms ÷ {1e3 * theirs:.2f} ms",
            ratio,
            at_most=target,
        )


def survey():
    keys = {"scheme": "adaptive", "rounds": 30, "channel.model": "selective", "channel.snr_db": 10}
    ours = partial(run_job, load_settings(None, keys | {"data.builtin": "mall", "clusters": 100}))
    peer = partial(KMeans(100, n_init=10, random_state=0).fit, builtin_dataset("mall", 0).points)
    ours_s, peer_s, ratio = side_by_side(partial(cpu_s, ours), partial(cpu_s, peer), 9)
    verdict(
        f"the mall's 30 rounds: {1e3 * ours_s:.0f} ms ÷ {1e3 * peer_s:.0f} ms", ratio, at_most=0.4
    )
    ends_s = []
    ours(control=Control(on_round=lambda *_: ends_s.append(time.process_time())))
    longest_s = np.diff(ends_s).max()
    share = longest_s / Settings().network.deadline_s
    verdict(
        f"its longest round ÷ the nodes' deadline: {1e3 * longest_s:.0f} ms", share, at_most=0.1
    )


def node_step():
    for features in (2, 32):
        # One Gaussian cloud: no gaps between clusters that would make the search easy.
        points = np.random.default_rng(0).normal(size=(1_000_000, features))
        names, rows = tuple(map(str, range(features))), np.arange(len(points))
        dataset = Dataset(points, names, 0 * rows, ("node",), rows)
        prepared = PointSet(points, dataset.device)
        for scheme in SCHEMES:
            settings = resolved(
                load_settings(None, {"scheme": scheme, "adaptive.tone_budget": 10_000})
            )
            job, link = job_for(settings, dataset, points[:100]), SimulatedLink(dataset)
            job.start(link, None)
            link.prepare(job)
            for round in range(1, 10):  # until a survey's cells are fine
                job.absorb(call := job.call(round), link.sum(call))
            half, sent = job.scheme, job.call(10).sent

            def step(prepared=prepared, half=half, sent=sent):
                def sums():
                    return prepared.sums(sent["centroids"], utility=half.needs_utility(sent))

                return half.encode_all(Holding(prepared, sums, None), sent, 10)

            peer_s = partial(lloyd_step_s, points, points[:100], 4)
            ours, theirs, ratio = side_by_side(partial(cpu_s, step), peer_s, 5)
            times = f"{1e3 * ours:.0f} ms ÷ {1e3 * theirs:.0f} ms"
            verdict(f"node step, {features} features, {scheme}: {times}", ratio, at_most=0.7)


def peak_bytes(work):
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def scaling():
    """Whole runs of 50 rounds, set-up included, with the rows dealt out at random."""

    def run_of(scheme, points=50_000, devices=100, clusters=100, tones=10_000):
        # The paper's scheme has 100 clusters × 2 features × 2 digits × β tones, and β is odd.
        size = (
            {"numerals.base": tones // 400 | 1}
            if scheme == "paper"
            else {"adaptive.tone_budget": tones // 5}
        )
        common = {"scheme": scheme, "rounds": 50, "clusters": clusters, "channel.model": "flat"}
        dataset = mall_like(points, 1).dealt(devices, 0)
        return partial(run_job, load_settings(None, common | size), dataset=dataset)

    tenfold = {"points": 500_000, "devices": 1000, "clusters": 1000, "tones": 100_000}
    for scheme in SCHEMES:
        small = run_of(scheme)
        for name, size in tenfold.items():
            large = run_of(scheme, **{name: size})
            *_, ratio = side_by_side(partial(cpu_s, large), partial(cpu_s, small), 3)
            verdict(f"10 × {name}, {scheme}: time", ratio, at_most=12)
            memory = peak_bytes(large) / peak_bytes(small)
            verdict(f"10 × {name}, {scheme}: memory", memory, at_most=12)


def payload_airtime_ms(tones, radio):
    """Of whole cyclic captures with an eighth of the tones empty. Pilots are left out."""
    pages = math.ceil(tones / (len(ToneGrid(radio).usable) * 7 // 8))
    return 1e3 * pages * radio.periods * radio.fft_size / radio.sample_rate_hz


def many_devices():
    points = mall_like(1_000_000, 1).points
    pooled = KMeans(100, n_init=1, random_state=0).fit(points).inertia_
    print("scheme    devices  ms a round  tones  airtime ms  link values  inertia ÷ pooled")
    for scheme in SCHEMES:
        airtimes_ms = []
        for devices in (100, 10_000):
            air = {
                "channel.model": "selective",
                "update.min_cluster_size": 500 * (scheme == "paper"),
            }
            settings = load_settings(None, {"scheme": scheme, "clusters": 100} | air)
            dataset, began = mall_like(1_000_000, devices), time.process_time()
            summary = run_job(settings, dataset=dataset).summary
            round_ms = 1e3 * (time.process_time() - began) / summary["rounds"]
            tones = summary["air_resources_per_round"]
            airtimes_ms.append(payload_airtime_ms(tones, settings.radio))
            print(
                f"{scheme:<9}{devices:>8,}{round_ms:>12.1f}{tones:>7}{airtimes_ms[-1]:>12.1f}"
                f"{summary['link_values_per_round']:>13,}{summary['inertia'] / pooled:>18.2f}"
            )
        verdict(
            f"payload airtime, 10,000 ÷ 100 devices, {scheme}",
            airtimes_ms[1] / airtimes_ms[0],
            at_most=1,
        )


def help_imports():
    command = [sys.executable, "-X", "importtime", "-m", "airmeans", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines} & NUMERICAL_LIBRARIES
    verdict("numerical libraries that --help loads", len(loaded), at_most=0)


def sweep():
    """The whole command by the clock, with its start, its table and its plots."""

    def wall_s(workers, seeds=48):
        with tempfile.TemporaryDirectory() as path:
            grid = ["mall", "--grid", "channel.model=awgn,flat,selective", "--seeds", str(seeds)]
            command = [sys.executable, "-m", "airmeans", "sweep", *grid, "--out", path]
            began = time.monotonic()
            subprocess.run([*command, "--workers", str(workers)], capture_output=True, check=True)
            return time.monotonic() - began

    wall_s(1, seeds=1)
    one, two = wall_s(1), wall_s(2)
    verdict(f"144 runs, one worker ÷ two: {one:.1f} s ÷ {two:.1f} s", one / two, at_least=1.7)


def radio():
    import radio_speed

    if radio_speed.main():
        missed.append("radio")


PARTS = {
    "round": whole_round,
    "survey": survey,
    "node": node_step,
    "scaling": scaling,
    "devices": many_devices,
    "help": help_imports,
    "sweep": sweep,
    "radio": radio,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    sys.argv[1:] = []
    logging.getLogger("airmeans").setLevel(logging.ERROR)
    with threadpool_limits(1):
        for part in parts:
            print(f"-- {part}", flush=True)
            PARTS[part]()
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
