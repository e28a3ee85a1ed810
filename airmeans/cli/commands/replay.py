import argparse
from pathlib import Path

from airmeans.cli.options import add_set_argument, overrides_from
from common.errors import InputError, plain

HELP = "decode a recorded run again, with no radio"
EXAMPLE = """airmeans testbed bench --set radio.record=true --out runs/taped
airmeans replay runs/taped
airmeans replay runs/taped --set radio.cut_packets=false"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run made with radio.record")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write the result and replay.html here"
    )
    add_set_argument(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from airmeans.analysis.replay import Comparison, replay, replay_sums
    from airmeans.report import data_at_hand
    from airmeans.report.link_pages import write_replay_page
    from airmeans.results.run import load_run
    from common.kmeans.result_files import write_centroids
    from common.storage import csv_text, write_text
    from edge_server.store.run_folder import CENTROIDS, REPLAY, SUMS

    original = load_run(args.folder)
    name = SUMS if "task" in original.summary else CENTROIDS
    if args.out and (args.out / name).exists():
        raise InputError(f"{args.out} already holds {name}.", "Choose another with --out.")
    dataset = data_at_hand(original) if original.features else None
    comparison = Comparison(original, overrides_from(args), dataset)
    if name == SUMS:
        sums, stored = replay_sums(original, comparison.note)
        found, wanted = np.concatenate([[0], *sums]), np.concatenate([[0], *stored])
        size = np.abs(wanted).max()
        sums = replay_sums(original, other=comparison.other)[0] if comparison.other else sums
    else:
        found, wanted = replay(args.folder, comparison.note), original.centroids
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
    said = (
        f"Decoded {original.summary['rounds']} rounds from their samples. The {Path(name).stem} "
        f"{'match' if same else 'DIFFER from'} the run's: the largest difference is {difference:g}."
    )
    page = (args.out or args.folder) / REPLAY
    lines = write_replay_page(page, original, comparison.air_log, comparison.rows, said, args.set)
    print(said, *lines, plain(f"Report: {page}"), sep="\n")
    return 0 if same else 1
