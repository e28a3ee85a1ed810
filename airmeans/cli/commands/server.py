import argparse

from airmeans.cli.commands.conclusion import run_experiment
from airmeans.cli.commands.watch import add_watch_argument
from airmeans.cli.options import (
    add_experiment_arguments,
    add_folder_arguments,
    add_network_arguments,
)

HELP = "run the server, for nodes that you start yourself"
EXAMPLE = """airmeans server lab/server/experiment.yaml --out runs/night
airmeans server --devices 3 --columns x,y --clusters 8"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_experiment_arguments(parser, data=False)
    add_network_arguments(parser)
    add_folder_arguments(parser)
    add_watch_argument(parser)


def run(args: argparse.Namespace) -> int:
    from airmeans.lab.runs import run_server

    return run_experiment(args, run_server)
