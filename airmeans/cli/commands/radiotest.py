import argparse
import contextlib

from airmeans.cli.options import settings_from
from airmeans.lab.radiotest import PROMISES, Bench, NotChecked
from common.errors import RadioError, plain


def run(args: argparse.Namespace) -> int:
    with contextlib.ExitStack() as stack:
        bench, failures = Bench(settings_from(args), stack), 0
        for promise in PROMISES:
            if args.stop.is_set():
                return int(args.stop.exit_status)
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
