"""Compare the paper's scheme on the mall with an independent model of the same method.

    python benchmarks/mall_reference.py [FOLDER]

FOLDER is that of a finished `airmeans sweep paper`; without it the runs are made here.
The exit status is 1 if a median is more than 15% from the model's.
"""

import argparse
import itertools
import statistics
import sys
from pathlib import Path

from airmeans.lab.runs import run_job
from airmeans.sweep.folder import SweepFolder, read_record
from airmeans.sweep.paper import CHANNELS, MIN_SIZES, SNRS_DB, air_point, baseline_point
from common.settings.experiment_file import load_settings

TOLERANCE = 0.15
SEEDS = range(8)
# The model's medians over 8 draws of the data, after 1000 rounds: the loss with exact sums, by
# S_min, and the loss over the air divided by it, for β = 5 with D = 1 and D = 2.
MODEL_EXACT_LOSS = {0: 26_700, 5: 22_000}
MODEL_RATIOS = {
    (0, "awgn", 10): (1.56, 1.28),
    (0, "awgn", 20): (2.06, 1.16),
    (0, "flat", 10): (1.61, 1.21),
    (0, "flat", 20): (2.00, 1.12),
    (0, "selective", 10): (1.70, 1.20),
    (0, "selective", 20): (1.98, 1.15),
    (5, "awgn", 10): (1.23, 1.02),
    (5, "awgn", 20): (1.38, 1.04),
    (5, "flat", 10): (1.19, 1.02),
    (5, "flat", 20): (1.50, 1.03),
    (5, "selective", 10): (1.21, 1.00),
    (5, "selective", 20): (1.41, 0.98),
}


def median_loss(point, folder):
    if folder:
        runs = folder.results_at(folder.grid.points.index(point))
    else:
        runs = [run_job(load_settings("mall", point | {"seed": seed})) for seed in SEEDS]
    return statistics.median(run.summary["loss"] for run in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    path = parser.parse_args().folder
    folder = path and SweepFolder(path, read_record(path).grid)
    differences = []

    def compare(name, point, model_loss):
        loss = median_loss(point, folder)
        differences.append(loss / model_loss - 1)
        print(f"{name:<40}{loss:>9,.0f}{model_loss:>9,.0f}{differences[-1]:>+12.1%}", flush=True)

    print(f"{'median loss':<40}{'ours':>9}{'model':>9}{'difference':>12}")
    for min_size in MIN_SIZES:
        exact = MODEL_EXACT_LOSS[min_size]
        compare(f"S_min = {min_size}, exact sums", baseline_point(min_size), exact)
        for channel, snr_db, digits in itertools.product(CHANNELS, SNRS_DB, (1, 2)):
            name = f"S_min = {min_size}, {channel}, {snr_db:g} dB, D = {digits}"
            ratio = MODEL_RATIOS[min_size, channel, snr_db][digits - 1]
            compare(name, air_point(min_size, channel, snr_db, 5, digits), exact * ratio)
    within = sum(abs(difference) <= TOLERANCE for difference in differences)
    print(f"{within} of {len(differences)} lie within {TOLERANCE:.0%}.")
    return int(within < len(differences))


if __name__ == "__main__":
    sys.exit(main())
