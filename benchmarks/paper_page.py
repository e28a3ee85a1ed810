"""Remake the pictures of docs/paper.md, and print the figures that its text quotes.

    python benchmarks/paper_page.py FOLDER [flags of `airmeans sweep`]

Runs `airmeans sweep paper` in FOLDER, or carries on the sweep that is there.
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from airmeans.cli import main as airmeans
from airmeans.sweep.folder import MEDIANS, SweepFolder, read_record
from airmeans.sweep.paper import MIN_SIZES, adaptive_point, air_point, baseline_point
from common.data.scenarios import builtin_dataset
from common.kmeans.kernels import PointSet

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
AIR = ["channel.model", "channel.snr_db"]


def copy_pictures(path):
    FIGURES.mkdir(exist_ok=True)
    for file in path.glob("paper-*.png"):
        small = Image.open(file).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        small.save(FIGURES / file.name, optimize=True)


def print_medians(path):
    medians = pd.read_csv(path / MEDIANS)
    rows, columns = ["update.min_cluster_size", *AIR], ["numerals.base", "numerals.digits"]
    ratios = medians.pivot_table("loss_over_baseline", rows, columns).sort_index(axis=1, level=1)
    print("Loss ÷ baseline, for (β, D) =", *(f"({b:g}, {d:g})" for b, d in ratios.columns))
    for (min_size, channel, snr_db), row in ratios.iterrows():
        print(f"| {min_size:g} | {channel} | {snr_db:g} |", *(f"{ratio:.2f} |" for ratio in row))
    kinds = medians.fillna(0).groupby(["scheme", "update.min_cluster_size", *columns])
    print(kinds[["loss", "inertia_over_pooled"]].agg(["min", "max"]).round(3).to_string())


def print_cluster_counts(folder):
    points = [baseline_point(size) for size in MIN_SIZES] + [adaptive_point("selective", 10.0)]
    points += (air_point(size, "selective", 10.0, 5, 3) for size in MIN_SIZES)
    print("Medians of: empty clusters, one-point clusters, (device, cluster) pairs with points")
    for point in points:
        results, counts = folder.results_at(folder.grid.points.index(point)), []
        for seed, result in zip(folder.grid.seeds, results, strict=True):
            mall, sizes = builtin_dataset("mall", seed), result.summary["cluster_sizes"]
            sums = PointSet(mall.points, mall.device).sums(np.array(result.centroids))
            counts.append((sizes.count(0), sizes.count(1), len(sums.size)))
        print(np.median(counts, axis=0), *itertools.islice(point.values(), 3))


def main():
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        return __doc__
    path = Path(sys.argv[1])
    if status := airmeans(["sweep", "paper", "--out", str(path), "--resume", *sys.argv[2:]]):
        return status
    copy_pictures(path)
    print_medians(path)
    print_cluster_counts(SweepFolder(path, read_record(path).grid))
    return 0


if __name__ == "__main__":
    sys.exit(main())
