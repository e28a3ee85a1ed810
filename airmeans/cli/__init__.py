"""The command line. A command's module is imported when it runs, so that help is instant."""

import argparse
import atexit
import contextlib
import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from airmeans import __version__
from airmeans.cli.parser import SETTING, build_parser
from common import errors
from common.signals import stop_on_signals

# The others have a module of their own name.
_MODULES = dict.fromkeys(("simulate", "testbed", "server"), "run")
_MODULES |= dict.fromkeys(("calibrate", "linktest"), "bench_check")
_EXPLAINED = (errors.AirmeansError, OSError, MemoryError, ModuleNotFoundError, KeyboardInterrupt)
_INTERRUPTIBLE = ("init", "keys", "replay", "report", "sweep")  # the others stop in good order


def _show(record: logging.LogRecord) -> None:
    label = "warning: " if record.levelno >= logging.WARNING else ""
    # `sys.stderr` is looked up each time: the live view swaps it to print above itself.
    print(label + errors.log_text(record), file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.version:
        print(f"airmeans {__version__}")
        return 0
    if args.command is None:
        parser.print_help()
        return 2
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    # Seen where Debian's own matplotlib lies beside ours, as it does for UHD. Nothing here is 3D.
    warnings.filterwarnings("ignore", "Unable to import Axes3D")
    with errors.logging_to(_show):
        try:
            return _run(args)
        except _EXPLAINED as error:
            return _explain(error, args.command)


def _run(args: argparse.Namespace) -> int:
    from common.plugins.loading import add_import_path, load_installed, load_plugins
    from common.settings.experiment_file import parse_assignment
    from common.storage import under

    for folder in args.import_path:
        add_import_path(folder)
    args.plugin_flags = load_plugins(args.plugin)
    args.overrides = {key: x for key, x in under(SETTING, vars(args)).items() if x is not None}
    args.overrides |= map(parse_assignment, getattr(args, "set", ()))
    # Full collections walk every library that is loaded: a third of a short run's time.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    if not (args.plugin or load_installed()):  # the last one flushes files that a plug-in left open
        atexit.register(gc.freeze)
    signals = stop_on_signals(follow_parent=args.follow_parent)
    with contextlib.nullcontext() if args.command in _INTERRUPTIBLE else signals as args.stop:
        module = f"airmeans.cli.commands.{_MODULES.get(args.command, args.command)}"
        return int(importlib.import_module(module).run(args))


def _explain(error: BaseException, command: str) -> int:
    """In place of a traceback. Returns the exit status."""
    if isinstance(error, BrokenPipeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    if isinstance(error, ModuleNotFoundError):
        error = errors.missing_package(error, f"`airmeans {command}`")
    text, status = str(error), 2 if isinstance(error, errors.InputError) else 1
    if isinstance(error, errors.PluginError):
        error.log()
    elif isinstance(error, OSError):
        text = f"{error.filename or 'The system says'}: {error.strerror or error}."
    elif isinstance(error, MemoryError):
        text = "Out of memory.\nUse fewer rows, features, clusters or devices."
    elif isinstance(error, KeyboardInterrupt):
        text, status = "Interrupted.", 130
    print("error: " + "\n       ".join(map(errors.plain, text.split("\n"))), file=sys.stderr)
    return status


def edge_server() -> int:
    return main(["server", *sys.argv[1:]])


def edge_node() -> int:
    return main(["node", *sys.argv[1:]])
