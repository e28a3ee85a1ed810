import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from airmeans.commands.bench_check import add_bench_arguments, check_bench, print_nodes

if TYPE_CHECKING:
    from edge_server.station import Station

HELP = "find each node's frequency offset, level the powers and set the receive gain"
EXAMPLE = "airmeans calibrate bench --set air.preset=lab"

add_arguments = add_bench_arguments


def run(args: argparse.Namespace) -> int:
    return check_bench(args, _show)


def _show(station: "Station", folder: Path) -> list[str]:
    from edge_server.linktest import node_figures, node_troubles

    nodes = {name: node_figures(station, name, []) for name in sorted(station.calibration.nodes)}
    print_nodes(station, nodes)
    return node_troubles(station, nodes)
