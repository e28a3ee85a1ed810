import argparse

from edge_node.main import run_node
from edge_node.settings import load_node_settings


def run(args: argparse.Namespace) -> int:
    if args.overrides.get("allow") == "":
        args.overrides["allow"] = "none"
    run_node(load_node_settings(args.settings, args.overrides), args.stop)
    return 0
