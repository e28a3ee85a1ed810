"""Median inertia over pooled k-means of `airmeans testbed`, as real processes.

python benchmarks/testbed_quality.py SEEDS [the arguments of `airmeans testbed`]
"""

import statistics
import sys
import tempfile
import time

from airmeans.analysis.baselines import pooled_inertia
from airmeans.experiment.jobs import load_dataset
from benchmarks.endurance import testbed


def main(seeds, *arguments):
    ratios, began_s = [], time.monotonic()
    for seed in range(int(seeds)):
        with tempfile.TemporaryDirectory() as scratch:
            run = testbed(scratch, *arguments, f"--set=seed={seed}")
        points = load_dataset(run.experiment._settings).points
        ratios.append(run.inertia / pooled_inertia(points, len(run.centroids)))
    print(
        f"median {statistics.median(ratios):.4f} of {[round(ratio, 4) for ratio in ratios]}; "
        f"{run.summary['devices']} nodes; {(time.monotonic() - began_s) / len(ratios):.0f} s a run"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
