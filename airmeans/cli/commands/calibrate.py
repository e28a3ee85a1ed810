import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from airmeans.cli.commands.bench_check import add_bench_arguments, check_bench, print_nodes

if TYPE_CHECKING:
    from edge_server.link.radio_link import RadioLink

HELP = "find each node's frequency offset, level the powers and set the receive gain"
EXAMPLE = "airmeans calibrate bench --set air.preset=lab"

add_arguments = add_bench_arguments


def run(args: argparse.Namespace) -> int:
    return check_bench(args, _show)


def _show(link: "RadioLink", folder: Path) -> list[str]:
    from edge_server.link.diagnosis import node_figures, node_troubles

    nodes = {name: node_figures(link, name, []) for name in sorted(link.calibration.nodes)}
    print_nodes(link, nodes)
    return node_troubles(link, nodes)
