import argparse
import shlex

from airmeans.lab.new_lab import add_node, revoke_node, server_keys
from common.errors import plain


def run(args: argparse.Namespace) -> int:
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
