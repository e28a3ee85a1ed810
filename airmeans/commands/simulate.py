import argparse
from typing import TYPE_CHECKING

from airmeans.commands.conclusion import run_experiment
from airmeans.commands.options import add_experiment_arguments, add_folder_arguments

if TYPE_CHECKING:
    from common.dataset import Dataset
    from common.settings.experiment import Settings
    from edge_server.run.loop import Control
    from edge_server.run.run_folder import Destination

HELP = "run an experiment in one process, on a per-tone model of the air"
EXAMPLE = """airmeans simulate mall --set channel.model=selective
airmeans simulate --data shops.csv --device-column city --columns x,y --clusters 8"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_experiment_arguments(parser)
    add_folder_arguments(parser)


def run(args: argparse.Namespace) -> int:
    return run_experiment(args, _simulate)


def _simulate(settings: "Settings", destination: "Destination", control: "Control") -> "Dataset":
    from airmeans.inputs import load_dataset
    from airmeans.simulation import run_simulation

    dataset = load_dataset(settings)
    run_simulation(settings, dataset=dataset, folder=destination, control=control)
    return dataset
