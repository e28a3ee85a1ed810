import argparse
import contextlib

from airmeans.cli.options import add_set_argument, settings_from
from common.errors import RadioError, plain
from common.signals import stop_on_signals

HELP = "transmit tones, to check that a lab file's radios keep the promises of a driver"
EXAMPLE = "airmeans radiotest lab.yaml --plugin my_radio.py"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", metavar="EXPERIMENT", help="a lab file, with its nodes")
    add_set_argument(parser)


def run(args: argparse.Namespace) -> int:
    with stop_on_signals() as stop, contextlib.ExitStack() as stack:
        from airmeans.lab.radiotest import PROMISES, Bench, NotChecked

        bench, failures = Bench(settings_from(args), stack), 0
        for promise in PROMISES:
            if stop.is_set():
                return stop.exit_status
            status, why = "ok", ""
            try:
                bench.check(promise)
            except NotChecked as reason:
                status, why = "skip", f": {reason}"
            except RadioError as error:
                status, why = "fail", ": " + " ".join(str(error).split())
                failures += 1
            print(f"{status:<5}{promise.__name__.replace('_', ' ')}{plain(why)}", flush=True)
    return 1 if failures else 0
