"""Print the quality figures of docs/adaptive.md: inertia ÷ that of pooled k-means.

    python benchmarks/quality.py [reference] [short] [unseen] [conditions] [snr] --data FOLDER

FOLDER holds s1.csv, a1.csv, wine.csv, airports.csv and penguins.csv; without it they are left out.
The exit status is 1 if a target is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from quality_cases import (
    SETTINGS,
    add_arguments,
    crowd,
    mall,
    ratios,
    reference_cases,
    unseen_cases,
)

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
    cases = {case.name: case for case in (mall(), crowd(), *reference_cases(args.data))}
    targets = dict.fromkeys(["s1", "a1", "airports 8", "penguins"], (10, 1.02))
    targets |= {"mall": (30, 1.01), "crowd": (30, 1.02), "airports 30": (30, 1.01)}
    for name, (rounds, target) in targets.items():
        if name in cases:
            verdict(
                f"{name}, {rounds} rounds", ratios(cases[name], args, {"rounds": rounds}), target
            )


def unseen(args):
    print("| Data | Median | Worst | Target | |\n|---|---|---|---|---|")
    for case in unseen_cases():
        verdict(case.name, ratios(case, args), 1.02)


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
    parts = {part.__name__: part for part in (reference, short, unseen, conditions, snr)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--figure", type=Path, help="draw inertia against SNR into this file")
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
