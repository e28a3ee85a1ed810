"""Time and memory of reading a CSV file, beside pandas, and at ten times the rows.

    python benchmarks/reading.py [--rows 1000000] [--data FILE]

Each reading runs in a fresh process. Time is CPU time without imports; memory is the growth of
the peak resident size. Exits with 1 if ten times the rows cost over twelve times either.
"""

import argparse
import json
import logging
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from common.experiment import Data
from common.reading import read_dataset

READERS = ("airmeans", "pandas")
MOST_GROWTH = 12
# The delimiter, the decimal mark, a number's format, and a device's format.
STYLES = {
    "17 digits": (",", ".", "{!r}", "d{}"),
    "3 decimals": (",", ".", "{:.3f}", "d{}"),
    "quoted, decimal comma": (";", ",", "{:.4f}", '"site {}"'),
}


def write_sample(path: Path, rows: int, style: str) -> None:
    """A device column and four features."""
    delimiter, mark, number, device = STYLES[style]
    line = delimiter.join([device, *[number] * 4]) + "\n"
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(delimiter.join(["device", "a", "b", "c", "d"]) + "\n")
        for start in range(0, rows, 50_000):
            points = rng.normal(0, 1000, (min(50_000, rows - start), 4)).tolist()
            text = "".join(line.format(at % 100, *point) for at, point in enumerate(points))
            file.write(text.replace(".", mark))


def peak_mb() -> float:
    # Unlike getrusage, this figure does not start from the parent's peak.
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure_here(reader: str, path: str, delimiter: str, mark: str) -> None:
    logging.disable()
    if reader == "pandas":
        import pandas as pd
    before_mb, before_s = peak_mb(), time.process_time()
    if reader == "pandas":
        pd.read_csv(path, sep=delimiter, decimal=mark)
    else:
        read_dataset(Data(file=path))
    print(json.dumps([time.process_time() - before_s, peak_mb() - before_mb]))


def measure(reader: str, path: Path, delimiter: str = ",", mark: str = ".") -> tuple[float, float]:
    command = [sys.executable, __file__, "--measure", reader, str(path), delimiter, mark]
    trials = [json.loads(subprocess.check_output(command)) for _ in range(3)]
    seconds, megabytes = np.min(trials, axis=0)
    return seconds, megabytes


def compare(title: str, path: Path, *marks: str) -> tuple[float, float]:
    print(f"{title} ({path.stat().st_size / 1e6:.0f} MB)")
    figures = {reader: measure(reader, path, *marks) for reader in READERS}
    for reader, (seconds, megabytes) in figures.items():
        print(f"  {reader:10}{seconds:6.2f} s {megabytes:6.0f} MB")
    ratio = np.divide(figures["airmeans"], figures["pandas"])
    print(f"  against pandas: {ratio[0]:.1f}x time, {ratio[1]:.1f}x memory")
    return figures["airmeans"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--data", type=Path, help="a comma-separated file of your own")
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        measure_here(*args.measure)
        return 0
    if args.data:
        compare(args.data.name, args.data)
        return 0
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points.csv")
        for style, (delimiter, mark, _, _) in STYLES.items():
            write_sample(path, args.rows // 10, style)
            small = measure("airmeans", path)
            write_sample(path, args.rows, style)
            growth = np.divide(
                compare(f"{args.rows:,} rows, {style}", path, delimiter, mark), small
            )
            print(f"  against a tenth of the rows: {growth[0]:.1f}x time, {growth[1]:.1f}x memory")
            worst = max(worst, *growth)
    return int(worst > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
