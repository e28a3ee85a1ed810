"""Inertia against uplink resources: python benchmarks/air_against_digital.py

The mall's points, 101 to a device. Devices hold either a tile each, or points from anywhere.
Everyone is given the data's range. Numbers cost the paper's 1.6 resources.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import airmeans
from airmeans.analysis.baselines import NAMES, pooled_inertia
from airmeans.analysis.digital import WAYS, Problem
from common.data.scenarios import builtin_dataset
from common.kmeans.kernels import PointSet
from edge_server.run.cost import RATES

DEVICES, ROUNDS, CLUSTERS, GOOD = (10, 100, 1000, 10_000), (6, 10, 15, 20, 30, 50, 100), 100, 1.02
COLOURS = dict(zip(["air", *WAYS], ["#0072B2", "#CC79A7", "#E69F00", "#009E73"], strict=True))
MOST_NUMBERS = 400_000


def mall_points(devices, seed):
    draws = [builtin_dataset("mall", 1000 * seed + n).points for n in range(-(-devices // 100))]
    return np.random.default_rng(seed).permutation(np.vstack(draws))[: 101 * devices]


def tiles(points, devices):
    side = np.ceil(np.sqrt(devices))
    return (np.clip(points / 100 * side, 0, side - 1).astype(int) @ [int(side), 1]) % devices


def curves(points, device, pooled, seed):
    """For each way, rows of resources and inertia over pooled."""
    keys = {"clusters": CLUSTERS, "seed": seed, "channel": {"model": "selective", "snr_db": 10}}
    keys["data"] = {"columns": ["x0", "x1"], "range": {"x0": [0, 100], "x1": [0, 100]}}
    runs = [airmeans.simulate(points=points, devices=device, rounds=n, **keys) for n in ROUNDS]
    found = {
        "air": [
            (r.summary["cost"]["uplink_resources"]["compressed"], r.inertia / pooled) for r in runs
        ]
    }
    problem = Problem(points - points.mean(axis=0), device, CLUSTERS, seed)
    prepared = PointSet(problem.points, device)
    for name, way in WAYS.items():
        found[name] = []
        for numbers, centroids in way(problem):
            ratio = prepared.sums(centroids).inertia(np.ones(2)) / pooled
            found[name].append((numbers * RATES["compressed"], ratio))
            if numbers > MOST_NUMBERS or ratio < 1:
                break
    return {name: np.array(rows) for name, rows in found.items()}


def cost_of_good(rows):
    """The resources at which the curve first reaches `GOOD`."""
    if not (good := np.flatnonzero(rows[:, 1] <= GOOD)).size:
        return np.inf
    pair = rows[max(good[0] - 1, 0) : good[0] + 1][::-1]
    return float(np.exp(np.interp(GOOD, pair[:, 1], np.log(pair[:, 0]))))


def draw(axes, found):
    costs = {name: cost_of_good(rows) for name, rows in found.items()}
    for name, rows in found.items():
        axes.plot(*rows.T, ".-", color=COLOURS[name], label=NAMES.get(name, "over the air"))
    if wins := min(costs, key=costs.get) == "air":
        axes.set_facecolor("#e8f2fa")
    axes.text(0.03, 0.03, "the air wins" if wins else "digital wins", transform=axes.transAxes)
    axes.axhline(GOOD, color="0.5", linewidth=0.7, linestyle=":")
    axes.set(xscale="log", xlim=(300, 1e6), ylim=(0.9, 1.4))
    return costs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    logging.getLogger("airmeans").setLevel(logging.ERROR)
    figure = Figure(figsize=(10, 5.6), dpi=110, layout="constrained")
    panels = figure.subplots(2, len(DEVICES), sharex=True, sharey=True)
    print(f"Resources to reach {GOOD}: devices | layout | air |", " | ".join(WAYS))
    for column, devices in enumerate(DEVICES):
        points = mall_points(devices, seed)
        pooled = pooled_inertia(points, CLUSTERS)
        layouts = {
            "a tile each": tiles(points, devices),
            "from anywhere": np.arange(len(points)) % devices,
        }
        for axes, (layout, device) in zip(panels[:, column], layouts.items(), strict=True):
            costs = draw(axes, curves(points, device, pooled, seed))
            axes.set_title(f"{devices:,} devices, {layout}", fontsize=10)
            print(
                devices, layout, *(f"{cost:,.0f}" for cost in costs.values()), sep=" | ", flush=True
            )
    figure.supxlabel("uplink resources of the whole run")
    figure.supylabel("inertia ÷ pooled k-means")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        frameon=False,
    )
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "air-against-digital.png")


if __name__ == "__main__":
    main()
