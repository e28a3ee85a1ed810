"""Print the quality figures of docs/adaptive.md: inertia ÷ that of pooled k-means.

    python -m benchmarks.quality [PART ...] --data FOLDER

FOLDER holds the files that the page names.
The exit status is 1 if a target is missed.
"""

import argparse
import gzip
import sys
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np
from sklearn.cluster import KMeans

import airmeans
from airmeans.analysis.baselines import add_baselines
from airmeans.lab.runs import run_job
from benchmarks.quality_cases import (
    SETTINGS,
    add_arguments,
    bench,
    crowd,
    earthquakes,
    mall,
    other_cases,
    ratios,
    reference_cases,
    stubborn_cases,
)
from common.wording import quietly
from tests.support.memory_lab import MemoryLab

SNRS_DB = range(-10, 31, 5)
CONDITIONS = {
    "selective, 10 dB": {},
    "awgn, 20 dB": {"channel.model": "awgn", "channel.snr_db": 20},
    "flat, 10 dB": {"channel.model": "flat"},
    "exact": {"channel.model": "exact"},
    "dropout 0.2": {"network.dropout": 0.2},
    "100 rounds": {"rounds": 100},
    "30 rounds": {"rounds": 30},
    "10 rounds": {"rounds": 10},
    "250 tones": {"adaptive.tone_budget": 250},
    "early stop": {"adaptive.early_stop": True, "rounds": 2000},
}

FEW_FEATURES = ("unequal blobs", "uneven")

missed = []


def verdict(name, found, median_at_most, worst_at_most=np.inf):
    median, worst = np.median(found), found.max()
    met = median <= median_at_most and worst <= worst_at_most
    if not met:
        missed.append(name)
    target = f"{median_at_most:g}" + (f", {worst_at_most}" if worst_at_most < np.inf else "")
    print(f"| {name} | {median:.3f} | {worst:.3f} | {target} | {'met' if met else 'MISSED'} |")


def reference(args):
    print("| Data | Median | Worst | Target | |\n|---|---|---|---|---|")
    verdict("mall", ratios(mall(), args), 0.985)
    verdict("mall, 1000 rounds", ratios(mall(), args, {"rounds": 1000}), 0.98)
    for case in reference_cases(args.data):
        verdict(case.name, ratios(case, args), 1.01, 1.03)


def short(args):
    print("| Data | Median | Worst | Target | |\n|---|---|---|---|---|")
    verdict("crowd, 18 rounds", ratios(crowd(), args, {"rounds": 18}), 1.02)
    few_features = [case for case in other_cases() + stubborn_cases() if case.name in FEW_FEATURES]
    for case in (bench(), *reference_cases(args.data), *few_features, *earthquakes(args.data)):
        verdict(f"{case.name}, 10 rounds", ratios(case, args, {"rounds": 10}), 1.02)


def others(args):
    print("| Data | Median | Worst | Target | |\n|---|---|---|---|---|")
    for case in other_cases() + stubborn_cases() + earthquakes(args.data):
        verdict(case.name, ratios(case, args), 1.02)


def anytime(args):
    """The worst inertia that a stop after the 30th of 120 rounds would give."""

    def simulated(settings, dataset):
        return run_job(settings, dataset=dataset).rounds["inertia"][30:].max()

    def on_radios(settings, dataset, kill=False):
        """Scored from each round's result and all the points, and not by the nodes."""
        lab, found = MemoryLab(msgspec.to_builtins(settings)), []

        def note(round):
            found.append(((dataset.points[:, None] - lab.job.centroids) ** 2).sum(2).min(1).sum())
            if kill and round == 60:
                (node := [*lab.nodes.values()][settings.seed % 5]).dead = True
                node.radio.mute()

        with tempfile.TemporaryDirectory() as scratch, quietly():
            lab.run(Path(scratch), note)
        return max(found[29:])

    def with_a_kill(settings, dataset):
        return on_radios(settings, dataset, kill=True)

    print("| Data | Median | Worst | Target | |\n|---|---|---|---|---|")
    flat, busy = {"channel.model": "flat"}, {"air.preset": "busy", "channel.model": "awgn"}
    for case in (bench(), reference_cases(args.data)[0]):
        for name, keys, inertia_of in (
            ("flat", flat, simulated),
            ("flat, a node killed", flat, with_a_kill),
            ("busy, a node killed", busy, with_a_kill),
        ):
            found = ratios(case, args, keys | {"rounds": 120}, inertia_of)
            verdict(f"{case.name}, {name}", found, 1.01, 1.01)


def wide(args):
    """Fashion-MNIST's test images at the defaults. Set OMP_NUM_THREADS=1 for a fair race."""
    with gzip.open(args.fashion / "t10k-images-idx3-ubyte.gz") as file:
        points = np.frombuffer(file.read(), np.uint8, offset=16).reshape(-1, 784).astype(float)
    rows = []
    for seed in range(max(args.seeds // 2, 1)):
        marks = [time.process_time()]
        pooled = KMeans(10, n_init=10, random_state=seed).fit(points).inertia_
        marks.append(time.process_time())
        run = airmeans.simulate(points=points, clusters=10, data={"devices": 20}, seed=seed)
        marks.append(time.process_time())
        add_baselines(run, run._dataset)  # the first has pooled k-means too
        pooled_s, run_s, rivals_s = np.diff([*marks, time.process_time()])
        rows.append((run.inertia / pooled, run_s / pooled_s, rivals_s / run_s))
    names = {"inertia ÷ pooled": 1.01, "time ÷ pooled's": 1, "rivals' time ÷ the run's": 0.25}
    for (name, target), found in zip(names.items(), np.transpose(rows), strict=True):
        verdict(name, found, target)


def conditions(args):
    cases = [mall(), *reference_cases(args.data)]
    print(
        "| | " + " | ".join(case.name for case in cases) + " |\n" + "|---" * (len(cases) + 1) + "|"
    )
    for name, keys in CONDITIONS.items():
        medians = (f"{np.median(ratios(case, args, keys)):.3f}" for case in cases)
        print(f"| {name} | " + " | ".join(medians) + " |")


def snr(args):
    # The paper's scheme gets the better of its two published values of S_min.
    paper = {"scheme": "paper", "update.min_cluster_size": 5}
    on_mall = {"update.first_v_max": 300, "update.reinit_std": 1}
    cases = [mall(), *(case for case in reference_cases(args.data) if case.name == "s1")]
    print(
        "| SNR, dB | " + " | ".join(map(str, SNRS_DB)) + " |\n" + "|---" * (len(SNRS_DB) + 1) + "|"
    )
    curves = {}
    for case in cases:
        schemes = {"adaptive": {}, "paper": paper | (on_mall if case.name == "mall" else {})}
        for scheme, keys in schemes.items():
            found = np.array([ratios(case, args, keys | {"channel.snr_db": s}) for s in SNRS_DB])
            curves[case.name, scheme] = found
            medians = " | ".join(f"{median:.2f}" for median in np.median(found, axis=1))
            print(f"| {case.name}, {scheme} | {medians} |")
    if args.figure:
        draw(curves, [case.name for case in cases], args.figure)


def draw(curves, names, path):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    figure = Figure(figsize=(3.6 * len(names), 2.8), layout="constrained")
    panels = dict(zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True))
    for (name, scheme), found in curves.items():
        marker = "o" if scheme == "adaptive" else "s"
        panels[name].plot(SNRS_DB, np.median(found, axis=1), marker=marker, ms=4, label=scheme)
        panels[name].fill_between(SNRS_DB, found.min(axis=1), found.max(axis=1), alpha=0.2)
    for name, axes in panels.items():
        axes.axhline(1, color="gray", linewidth=0.8, linestyle="--")
        axes.set(title=name, xlabel="SNR, dB", ylabel="inertia ÷ pooled", yscale="log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    panels[names[0]].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parts = {
        part.__name__: part for part in (reference, short, others, anytime, wide, conditions, snr)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--figure", type=Path, help="draw inertia against SNR into this file")
    parser.add_argument("--fashion", type=Path, default="/usr/share/datasets/fashion-mnist")
    add_arguments(parser)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    print(f"{args.seeds} seeds; unless a row says otherwise, {SETTINGS}")
    for name in args.parts or parts:
        print()
        parts[name](args)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
