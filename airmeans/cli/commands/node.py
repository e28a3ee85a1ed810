import argparse

from airmeans.cli.options import add_security_arguments, add_set_argument
from common.signals import stop_on_signals

HELP = "run one device: it keeps its points, and transmits its update"
EXAMPLE = """airmeans node lab/nodes/alpha/node.yaml
airmeans node --name alpha --data alpha.csv --server tcp://127.0.0.1:5570"""

_FLAGS = {
    "--name": ("name", "NAME", "this node's name"),
    "--server": ("server", "ADDRESS", "default: tcp://127.0.0.1:5570"),
    "--data": ("data.file", "FILE", "its points (default: its share of the built-in data)"),
    "--columns": ("data.columns", "A,B,...", "the features (default: all numeric)"),
    "--device-column": ("data.device_column", "NAME", "use the rows that name this node"),
    "--labels": ("labels", "FILE", "write each row's cluster here when the run ends"),
    "--allow": ("allow", "LIST", "of audit, telemetry, census, sizes; or none. Default: all"),
    "--max-epsilon": ("max_epsilon", "E", "private runs only, and this much in all, for ever"),
    "--ledger": ("ledger", "FILE", "keeps what was spent (default: beside the data)"),
    "--backend": ("radio.backend", "B", "loopback (default), pluto, usrp, virtual-pluto, ..."),
    "--address": ("radio.address", "ADDRESS", "of the radio, or of the simulated air"),
    "--carrier": ("radio.carrier_hz", "HZ", "the only frequency that it may transmit on"),
    "--max-tx-gain": ("radio.max_tx_gain_db", "DB", "a ceiling that the server cannot lift"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "settings", nargs="?", metavar="FILE", help="a node.yaml; flags override it"
    )
    for flag, (key, metavar, text) in _FLAGS.items():
        parser.add_argument(flag, dest=key, metavar=metavar, help=text)
    add_security_arguments(parser)
    add_set_argument(parser)


def run(args: argparse.Namespace) -> int:
    with stop_on_signals(follow_parent=args.follow_parent) as stop:
        from common.settings.experiment_file import parse_assignment
        from edge_node.main import run_node
        from edge_node.settings import load_node_settings

        keys = [*(key for key, _, _ in _FLAGS.values()), "keys", "insecure"]
        flags = {key: value for key in keys if (value := getattr(args, key)) is not None}
        if flags.get("allow") == "":
            flags["allow"] = "none"
        run_node(
            load_node_settings(args.settings, flags | dict(map(parse_assignment, args.set))), stop
        )
    return 0
