import argparse
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airmeans.cli.commands.bench_check import add_bench_arguments, check_bench, print_nodes
from common.errors import InputError

if TYPE_CHECKING:
    from edge_server.link.radio_link import RadioLink

HELP = "sum known values over the air, and say whether the bench is good"
EXAMPLE = "airmeans linktest bench --set air.preset=lab"

_MAX_VALUES, _MAX_SUMS = 10_000, 10_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_bench_arguments(parser)
    parser.add_argument("--trials", type=int, default=40, metavar="N", help="default: 40")
    parser.add_argument("--values", type=int, default=50, metavar="Q", help="a trial; default: 50")
    parser.add_argument(
        "--encoding",
        default="numerals",
        metavar="NAME",
        help="numerals (default), two-tone, offset, vote or your own",
    )


def run(args: argparse.Namespace) -> int:
    if not (1 <= args.values <= _MAX_VALUES and 1 <= args.trials <= _MAX_SUMS // args.values):
        raise InputError(
            f"--trials {args.trials} with --values {args.values} is out of range.",
            f"Use 1 to {_MAX_VALUES} values, at least one trial, and {_MAX_SUMS} sums at most.",
        )
    return check_bench(args, functools.partial(_test, args.trials, args.values, args.encoding))


def _test(trials: int, values: int, encoding: str, link: "RadioLink", folder: Path) -> list[str]:
    import numpy as np

    from common.storage import csv_text, write_json, write_text
    from edge_server.link.linktest import run_linktest
    from edge_server.store import run_folder

    test = run_linktest(link, trials, values, encoding)
    result = test.result
    write_json(folder / run_folder.LINKTEST, result)
    rows = [
        (trial + 1, value, float(true_sum), float(test.estimates[trial, value]))
        for (trial, value), true_sum in np.ndenumerate(test.true_sums)
    ]
    write_text(folder / run_folder.SUMS, csv_text([("trial", "value", "true", "estimate"), *rows]))
    print_nodes(link, result["nodes"])
    if result["trials"]:
        _print_sums(result)
    if result["seen"]:
        print("In the air:", *(f"  {text}" for text in result["seen"].values()), sep="\n")
    return list(result["causes"])


def _print_sums(result: dict[str, Any]) -> None:
    print(
        f"{result['trials']} times, each node sent {result['values']} known values between -1 and "
        f"1; {sum(result['retakes'].values())} captures were taken again.\n"
        f"  One node's tone stood {result['snr_db']:.1f} dB over the noise.\n"
        f"  The sums came out {1 + result['gain_error']:.2f} times their true size.\n"
        f"  A sum's typical (RMS) error was {result['rms_error']:.2f}. Theory allows "
        f"{result['law']:.2f} for the fading and noise\n  that were measured. One look at a sum "
        "is always rough: repeats and rounds average it out."
    )
