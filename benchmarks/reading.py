"""Time and memory of reading a CSV file, beside pandas, and at ten times the rows.

    python benchmarks/reading.py [--rows 1000000] [--data FILE]

Each reading runs in a fresh process. Time is CPU time without imports; memory is the growth of
the peak resident size. Exits with 1 if a file takes over 1.5 times as long as with pandas, if ten
times the rows cost over twelve times the time or memory, or if refusing a file past the row limit
takes longer than pandas takes to read a tenth of it.
"""

import argparse
import json
import logging
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from common import limits
from common.errors import InputError
from common.reading import read_dataset
from common.settings.experiment import Data

MOST_GROWTH = 12
MOST_TIME = 1.5  # of pandas'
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
    else:
        import polars  # noqa: F401 (neither reader's import is timed)
    before_mb, before_s = peak_mb(), time.process_time()
    if reader == "pandas":
        pd.read_csv(path, sep=delimiter, decimal=mark)
    elif reader == "refusal":
        with suppress(InputError):
            read_dataset(Data(file=path))
            sys.exit(f"{path} was not refused")
    else:
        read_dataset(Data(file=path))
    print(json.dumps([time.process_time() - before_s, peak_mb() - before_mb]))


def measure(jobs: list[tuple[str, Path]], delimiter: str = ",", mark: str = ".") -> np.ndarray:
    """Each job's least seconds and MB. The jobs take turns, so that other load hits all alike."""
    commands = [
        [sys.executable, __file__, "--measure", reader, str(path), delimiter, mark]
        for reader, path in jobs
    ]
    trials = [[json.loads(subprocess.check_output(one)) for one in commands] for _ in range(5)]
    return np.min(trials, axis=0)


def show(title: str, path: Path, ours: np.ndarray, theirs: np.ndarray) -> None:
    print(f"{title} ({path.stat().st_size / 1e6:.0f} MB)")
    for reader, (seconds, megabytes) in (("airmeans", ours), ("pandas", theirs)):
        print(f"  {reader:10}{seconds:6.2f} s {megabytes:6.0f} MB")
    print("  against pandas: {:.2f}x time, {:.1f}x memory".format(*ours / theirs))


def refusal_is_slow(large: Path, small: Path) -> bool:
    rows = limits.MAX_ROWS + 1_000_000
    large.write_bytes(b"1,2\r" * rows)
    small.write_bytes(b"1,2\r" * (rows // 10))
    ours, theirs = measure([("refusal", large), ("pandas", small)])[:, 0]
    print(f"{rows:,} rows that end in CR are refused in {ours:.2f} s")
    print(f"  against pandas reading a tenth of them: {ours / theirs:.1f}x time")
    return bool(ours > theirs)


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
        show(args.data.name, args.data, *measure([("airmeans", args.data), ("pandas", args.data)]))
        return 0
    missed = False
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        for style, (delimiter, mark, _, _) in STYLES.items():
            write_sample(large, args.rows, style)
            write_sample(small, args.rows // 10, style)
            jobs = [("airmeans", large), ("pandas", large), ("airmeans", small)]
            ours, theirs, tenth = measure(jobs, delimiter, mark)
            show(f"{args.rows:,} rows, {style}", large, ours, theirs)
            growth = ours / tenth
            print(f"  against a tenth of the rows: {growth[0]:.1f}x time, {growth[1]:.1f}x memory")
            missed |= max(growth) > MOST_GROWTH or ours[0] > MOST_TIME * theirs[0]
        missed |= refusal_is_slow(large, small)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
