import argparse

from airmeans.cli.parser import NODE_FLAGS
from common.settings.experiment_file import parse_assignment
from edge_node.main import run_node
from edge_node.settings import load_node_settings


def run(args: argparse.Namespace) -> int:
    keys = [*(key for key, _, _ in NODE_FLAGS.values()), "keys", "insecure"]
    flags = {key: value for key in keys if (value := getattr(args, key)) is not None}
    if flags.get("allow") == "":
        flags["allow"] = "none"
    flags |= dict(map(parse_assignment, args.set))
    run_node(load_node_settings(args.settings, flags), args.stop)
    return 0
