import argparse
import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from common.errors import AirmeansError, InputError
from common.signals import stop_on_signals

HELP = "show a run folder live in the browser: the spectrum, the nodes and the centroids"
EXAMPLE = """airmeans watch runs/bench-1
airmeans testbed bench --set air.preset=busy --watch"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run, going or finished")
    parser.add_argument("--port", type=int, metavar="N", help="default: 5580, or any that is free")


def add_watch_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--watch", action="store_true", help="also serve the live page")


def run(args: argparse.Namespace) -> int:
    folder = args.folder.expanduser()
    is_run = folder.is_dir() and (
        (folder / "experiment.yaml").exists() or not any(folder.iterdir())
    )
    if not (is_run or args.follow_parent):
        raise InputError(
            f"{folder} is not a run folder.", "Name the folder that a run writes with --out."
        )
    with stop_on_signals(follow_parent=args.follow_parent) as stop:
        from airmeans.watch.server import HOST, listen, serve

        if hasattr(os, "nice"):
            os.nice(10)  # the run comes first
        with listen(args.port) as listener:
            print(f"The live page: http://{HOST}:{listener.getsockname()[1]}/", flush=True)
            serve(folder, listener, stop)
    return 0


@contextlib.contextmanager
def watching(folder: Path, stop: threading.Event) -> Iterator[None]:
    """On a terminal, the page stays up after the run until Ctrl-C."""
    import tempfile

    from airmeans.lab.processes import Child, stop_all

    with tempfile.TemporaryDirectory(prefix="airmeans-") as scratch:
        arguments = ["watch", str(folder.absolute())]
        child = Child.start("The live page", arguments, Path(scratch) / "log", talks=True)
        try:
            assert child.process.stdout is not None
            if not (line := child.process.stdout.readline().decode().strip()):
                child.process.wait()
                raise AirmeansError(child.last_words())
            print(line, flush=True)
            yield
            if sys.stdin.isatty() and sys.stdout.isatty() and not stop.is_set():
                print(f"{line} stays up until Ctrl-C.", flush=True)
                stop.wait()
        finally:
            stop_all([child])
