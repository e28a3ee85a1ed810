import argparse

from airmeans.cli.commands.conclusion import run_experiment
from airmeans.cli.commands.watch import add_watch_argument
from airmeans.cli.options import add_experiment_arguments, add_folder_arguments

HELP = "run an experiment in one process, on a per-tone model of the air"
EXAMPLE = """airmeans simulate mall --set channel.model=selective
airmeans simulate --data shops.csv --device-column city --columns x,y --clusters 8"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_experiment_arguments(parser)
    add_folder_arguments(parser)
    add_watch_argument(parser)


def run(args: argparse.Namespace) -> int:
    from airmeans.simulator.run import simulate_into

    return run_experiment(args, simulate_into)
