import argparse
from pathlib import Path

from common.errors import InputError

HELP = "decode a recorded run again, with no radio"
EXAMPLE = """airmeans testbed bench --set radio.record=true --out runs/taped
airmeans replay runs/taped"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run made with radio.record")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write centroids.csv here")


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from airmeans.replay import replay
    from airmeans.run import load_run
    from common.kmeans.result_files import write_centroids
    from edge_server.run.run_folder import CENTROIDS

    if args.out and (args.out / CENTROIDS).exists():
        raise InputError(f"{args.out} already holds {CENTROIDS}.", "Choose another with --out.")
    original, centroids = load_run(args.folder), replay(args.folder)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        write_centroids(args.out / CENTROIDS, original.features, centroids)
    difference = float(np.abs(centroids - original.centroids).max())
    # Another machine's FFT may round differently.
    same = difference <= 1e-4 * float(np.ptp(original.centroids, axis=0).max())
    verdict = "match" if same else "DIFFER from"
    print(
        f"Decoded {original.summary['rounds']} rounds from their samples. "
        f"The centroids {verdict} the run's: the largest difference is {difference:g}."
    )
    return 0 if same else 1
