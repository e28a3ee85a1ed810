import argparse
import shlex
from pathlib import Path

from common.errors import plain

HELP = "list the nodes of a lab from `init`, add one, or revoke one's key"
EXAMPLE = """airmeans keys lab --add delta
airmeans keys lab --revoke beta"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder that holds server/")
    change = parser.add_mutually_exclusive_group()
    change.add_argument("--add", metavar="NAME", help="list a new key, and write its node's folder")
    change.add_argument("--revoke", metavar="NAME", help="a running server turns it away too")


def run(args: argparse.Namespace) -> int:
    from airmeans.lab.new_lab import add_node, revoke_node, server_keys

    lines = []
    if args.add is not None:
        own = add_node(args.folder, args.add.strip())
        lines += [
            f"Wrote {own}. Give it to that node's PC alone, check its radio, then start:",
            f"  airmeans node {shlex.quote(str(own / 'node.yaml'))}",
            "A running server takes a new key at once, and a new name when it is started again.",
        ]
    elif args.revoke is not None:
        revoke_node(args.folder, args.revoke)
        lines.append(f"Revoked the key of {args.revoke!r}.")
    lines.append(f"Nodes with a key: {', '.join(server_keys(args.folder).nodes) or 'none'}")
    print("\n".join(map(plain, lines)))
    return 0
