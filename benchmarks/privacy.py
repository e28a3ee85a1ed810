"""Inertia ÷ pooled k-means under differential privacy: python benchmarks/privacy.py --data FOLDER

The range is the data's own bounding box. Devices hold regions, as the files have them, or are dealt
the points at random. docs/privacy.md has the figures.
"""

import argparse
import dataclasses
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from quality_cases import Case, add_arguments, ratios, reference_cases

from airmeans.analysis.baselines import pooled_inertia
from common.data.dataset import numbered_names
from common.settings.experiment_file import load_settings
from tests.support.memory_lab import MemoryLab

EPSILONS, NODES = (0.25, 0.5, 1, 2, 4, 8), (2, 8, 32, 128)


def private(case, nodes, dealt):
    data = case.load(load_settings(None, case.keys))
    held = dataclasses.replace(data, device=data.device % nodes, device_names=numbered_names(nodes))
    ranges = zip(data.features, data.points.min(axis=0), data.points.max(axis=0), strict=True)
    keys = case.keys | {
        "data.range": {name: (float(low), float(high)) for name, low, high in ranges}
    }
    return Case(
        case.name, keys, lambda settings: held.dealt(nodes, settings.seed) if dealt else held
    )


def table(cases, args):
    print("data | by region: ε = 1, 4 | dealt: ε = 1, 4")
    for name in ("s1", "a1", "airports 8"):
        found = (
            np.median(ratios(private(cases[name], 8, dealt), args, {"privacy.epsilon": epsilon}))
            for dealt in (False, True)
            for epsilon in (1, 4)
        )
        print(name, *(f"{ratio:.3f}" for ratio in found), sep=" | ", flush=True)


def room(cases, args):
    found, keys = (
        [],
        private(cases["s1"], 8, False).keys | {"privacy.epsilon": 1, "air.preset": "room"},
    )
    for seed in range(args.seeds):
        lab = MemoryLab(None, keys | {"seed": seed})
        with tempfile.TemporaryDirectory() as folder:
            centroids, points = lab.run(Path(folder)).centroids, lab.dataset.points
        inertia = ((points[:, None] - centroids) ** 2).sum(axis=2).min(axis=1).sum()
        found.append(inertia / pooled_inertia(points, len(centroids)))
    print(f"s1 on radios in `room`, ε = 1: median {np.median(found):.3f}, worst {max(found):.3f}")


def figure(cases, args):
    drawing = Figure(figsize=(5.5, 3.4), dpi=110, layout="constrained")
    axes, few = (
        drawing.subplots(),
        argparse.Namespace(**vars(args) | {"seeds": -(-args.seeds // 2)}),
    )
    for nodes in NODES:
        case = private(cases["s1"], nodes, True)
        medians = [np.median(ratios(case, few, {"privacy.epsilon": e})) for e in EPSILONS]
        axes.plot(EPSILONS, medians, "o-", markersize=4, label=f"{nodes} nodes")
    axes.set(xscale="log", yscale="log", xlabel="ε, at δ = 1e-6", ylabel="inertia ÷ pooled k-means")
    axes.set_xticks(EPSILONS, map(str, EPSILONS))
    axes.set_yticks(ticks := [1, 1.5, 2, 3, 5, 10], map(str, ticks))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    drawing.savefig(Path(__file__).parents[1] / "docs" / "figures" / "inertia-against-epsilon.png")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, room, figure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    add_arguments(parser)
    args = parser.parse_args()
    if args.data is None:
        parser.error("--data is needed")
    for name in args.parts or parts:
        parts[name]({case.name: case for case in reference_cases(args.data)}, args)
