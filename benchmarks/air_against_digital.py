"""Where the air wins, by devices and antennas: python -m benchmarks.air_against_digital

The mall's points, 101 to a device, from its own tile or from anywhere. Both sides are read at 1.02
times the inertia of pooled k-means, and priced as in the account of a run. See docs/cost.md.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import airmeans
from airmeans.analysis import digital
from airmeans.analysis.baselines import pooled_inertia
from airmeans.analysis.cost import account
from common.data.scenarios import builtin_dataset

DEVICES, ANTENNAS, CLUSTERS, GOOD = (10, 100, 1000, 10_000), (1, 2, 8), 100, 1.02
ROUNDS = (4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 23, 26, 30, 36, 45, 60)
COLUMNS = ("uplink", "pilots", "control", "downlink", "total", "flat_total")
LAYOUTS = ("a tile each", "points from anywhere")


def mall_points(devices, seed):
    draws = [builtin_dataset("mall", 1000 * seed + n).points for n in range(-(-devices // 100))]
    return np.random.default_rng(seed).permutation(np.vstack(draws))[: 101 * devices]


def owners(points, devices, layout):
    side = np.ceil(np.sqrt(devices))
    tile = np.clip(points / 100 * side, 0, side - 1).astype(int) @ [int(side), 1]
    return (tile if layout == LAYOUTS[0] else np.arange(len(points))) % devices


def accounts(points, device, goal, seed):
    """By antennas: the rows of the air's shortest run that reaches the goal, and of the rivals."""
    problem = digital.Problem(points - points.mean(axis=0), device, CLUSTERS, seed)
    ways = digital.WAYS.items()
    rungs = {name: digital.least_effort(way, problem, goal, np.ones(2)) for name, way in ways}
    keys = {"points": points, "devices": device, "clusters": CLUSTERS, "seed": seed}
    keys["data"] = {"columns": ["x0", "x1"], "range": {"x0": [0, 100], "x1": [0, 100]}}
    for antennas in ANTENNAS:
        channel = {"model": "selective", "snr_db": 10, "antennas": antennas}
        for rounds in (n for n in ROUNDS if n * antennas >= 10):
            run = airmeans.simulate(rounds=rounds, channel=channel, **keys)
            if run.inertia <= goal:
                break
        # The whole of that run is billed: a goal of 0 is never reached before its end.
        air = account(run, {}, 0, 0)["account"]["ways"]["air"]
        rows = account(run, rungs, goal, len(np.unique(device)))["account"]["ways"]
        rivals = {name: row for name, row in rows.items() if row.get("as_good")}
        yield antennas, air if run.inertia <= goal else dict.fromkeys(COLUMNS, np.inf), rivals


def draw(ratios, path):
    figure = Figure(figsize=(9, 3.2), dpi=110, layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    titles = (
        "Uplink and pilots",
        "With control and downlink",
        "The same, at the paper's flat rate",
    )
    for index, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        for layout, line in zip(LAYOUTS, (":", "-"), strict=True):
            for antennas, colour in zip(ANTENNAS, ("#0072B2", "#E69F00", "#009E73"), strict=True):
                values = [ratios[devices, layout, antennas][index] for devices in DEVICES]
                label = f"{antennas} antenna{'s' * (antennas > 1)}, {layout}"
                axes.plot(DEVICES, values, line, marker="o", ms=3, color=colour, label=label)
        axes.axhspan(1e-3, 1, color="#e8f2fa")
        axes.text(0.04, 0.04, "the air wins", transform=axes.transAxes)
        axes.set(xscale="log", yscale="log", ylim=(0.1, 100), xlabel="devices", title=title)
    panels[0].set_ylabel("the air's resources ÷ the best digital's")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="10,000 devices get one")
    seeds, found = parser.parse_args().seeds, {}
    logging.getLogger("airmeans").setLevel(logging.ERROR)
    digital._MOST_WORK *= 3  # the rivals have longer than in a report
    for devices in DEVICES:
        for seed in range(seeds if devices < DEVICES[-1] else 1):
            goal = GOOD * pooled_inertia(points := mall_points(devices, seed), CLUSTERS)
            for layout in LAYOUTS:
                for antennas, *rows in accounts(
                    points, owners(points, devices, layout), goal, seed
                ):
                    found.setdefault((devices, layout, antennas), []).append(rows)
    print(
        "Medians: devices, layout, antennas | the air | the best digital way | air ÷ digital:",
        *COLUMNS,
    )
    ratios = {}
    for key, rows in found.items():
        prices = (
            lambda x: x["uplink"] + x["pilots"],
            lambda x: x["total"],
            lambda x: x["flat_total"],
        )
        ratios[key] = [
            np.median([f(air) / min(map(f, rivals.values())) for air, rivals in rows])
            for f in prices
        ]
        names = [min(rivals, key=lambda name: rivals[name]["total"]) for _, rivals in rows]
        sides = (
            [air for air, _ in rows],
            [x[name] for (_, x), name in zip(rows, names, strict=True)],
        )
        cells = (
            " ".join(f"{np.median([x[c] for x in side]):,.0f}" for c in COLUMNS) for side in sides
        )
        print(key, *cells, set(names), np.round(ratios[key], 2), sep=" | ")
    draw(ratios, Path(__file__).parents[1] / "docs" / "figures" / "air-against-digital.png")


if __name__ == "__main__":
    main()
