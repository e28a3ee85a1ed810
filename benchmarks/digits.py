"""examples/digits.py through `testbed` against exact sums: python benchmarks/digits.py"""

import runpy
from pathlib import Path

SEEDS, TARGET_POINTS = range(5), 1.5

if __name__ == "__main__":
    accuracy = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "digits.py"))["accuracy"]
    losses = []
    for two_classes in (False, True):
        exact = [accuracy("simulate", two_classes, s, channel={"model": "exact"}) for s in SEEDS]
        over_air = [accuracy("testbed", two_classes, seed) for seed in SEEDS]
        losses += [a - b for a, b in zip(exact, over_air, strict=True)]
        cells = [", ".join(f"{x:.1f}" for x in figures) for figures in (exact, over_air)]
        print("two classes" if two_classes else "alike", *cells, sep=" | ", flush=True)
    print(f"Worst loss: {max(losses):.1f} points; target {TARGET_POINTS}.")
    raise SystemExit(int(max(losses) > TARGET_POINTS))
