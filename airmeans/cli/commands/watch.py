import argparse
import os

from airmeans.watch.server import HOST, listen, serve
from common.errors import InputError


def run(args: argparse.Namespace) -> int:
    folder = args.folder.expanduser()
    is_run = folder.is_dir() and (
        (folder / "experiment.yaml").exists() or not any(folder.iterdir())
    )
    if not (is_run or args.follow_parent):
        raise InputError(
            f"{folder} is not a run folder.", "Name the folder that a run writes with --out."
        )

    if hasattr(os, "nice"):
        os.nice(10)  # the run comes first
    with listen(args.port) as listener:
        print(f"The live page: http://{HOST}:{listener.getsockname()[1]}/", flush=True)
        serve(folder, listener, args.stop)
    return 0
