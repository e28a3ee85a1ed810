import argparse
from pathlib import Path

from common.errors import InputError

HELP = "decode a recorded run again, with no radio"
EXAMPLE = """airmeans testbed bench --set radio.record=true --out runs/taped
airmeans replay runs/taped"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run made with radio.record")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write centroids.csv or sums.csv here"
    )


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from airmeans.replay import replay, replay_sums
    from airmeans.run import load_run
    from common.kmeans.result_files import write_centroids
    from common.storage import csv_text, write_text
    from edge_server.run.run_folder import CENTROIDS, SUMS

    original = load_run(args.folder)
    name = SUMS if "task" in original.summary else CENTROIDS
    if args.out and (args.out / name).exists():
        raise InputError(f"{args.out} already holds {name}.", "Choose another with --out.")
    if name == SUMS:
        sums, stored = replay_sums(original)
        found, wanted = np.concatenate(sums), np.concatenate(stored)
        size = np.abs(wanted).max()
    else:
        found, wanted = replay(args.folder), original.centroids
        size = np.ptp(wanted, axis=0).max()
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        if name == SUMS:
            rows = [(r, *row) for r, each in enumerate(sums, 1) for row in enumerate(each.tolist())]
            write_text(args.out / name, csv_text([("round", "value", "total"), *rows]))
        else:
            write_centroids(args.out / name, original.features, found)
    difference = float(np.abs(found - wanted).max())
    same = difference <= 1e-4 * size  # another machine's FFT may round differently
    print(
        f"Decoded {original.summary['rounds']} rounds from their samples. The {Path(name).stem} "
        f"{'match' if same else 'DIFFER from'} the run's: the largest difference is {difference:g}."
    )
    return 0 if same else 1
