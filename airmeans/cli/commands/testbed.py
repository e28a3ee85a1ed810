import argparse
import functools

from airmeans.cli.commands.conclusion import run_experiment
from airmeans.cli.commands.watch import add_watch_argument
from airmeans.cli.options import add_experiment_arguments, add_folder_arguments

HELP = "run an experiment as OFDM samples, with one process per device on this machine"
EXAMPLE = """airmeans testbed bench --set air.preset=lab
airmeans testbed --data shops.csv --device-column city --clusters 8"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_experiment_arguments(parser)
    add_folder_arguments(parser)
    add_watch_argument(parser)


def run(args: argparse.Namespace) -> int:
    from airmeans.lab.runs import run_testbed

    return run_experiment(args, functools.partial(run_testbed, plugin_flags=args.plugin_flags))
