"""The command line. A command's module is imported when it runs, so that help is instant."""

import argparse
import contextlib
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from airmeans import __version__
from airmeans.cli.parser import build_parser
from common.errors import AirmeansError, InputError, PluginError, log_text, plain
from common.signals import stop_on_signals

# The others have a module of their own name.
_MODULES = dict.fromkeys(("simulate", "testbed", "server"), "run")
_MODULES |= dict.fromkeys(("calibrate", "linktest"), "bench_check")
_INTERRUPTIBLE = ("init", "keys", "replay", "report", "sweep")  # the others stop in good order


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = "warning: " if record.levelno >= logging.WARNING else ""
        # `sys.stderr` is looked up each time: the live view swaps it to print above itself.
        with contextlib.suppress(OSError):  # a lost terminal must not end the run
            print(label + log_text(record), file=sys.stderr, flush=True)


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
    log, handler = logging.getLogger("airmeans"), _Messages()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        return _run(args)
    except AirmeansError as error:
        if isinstance(error, PluginError):
            error.log()
        _complain(str(error))
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        _complain(f"{error.filename or 'The system says'}: {error.strerror or error}.")
        return 1
    except MemoryError:
        _complain("Out of memory.\nUse fewer rows, features, clusters or devices.")
        return 1
    except KeyboardInterrupt:
        _complain("Interrupted.")
        return 130
    finally:
        log.removeHandler(handler)


def _run(args: argparse.Namespace) -> int:
    from common.plugins.loading import add_import_path, load_plugins

    for folder in args.import_path:
        add_import_path(folder)
    args.plugin_flags = load_plugins(args.plugin)
    signals = stop_on_signals(follow_parent=args.follow_parent)
    with contextlib.nullcontext() if args.command in _INTERRUPTIBLE else signals as args.stop:
        module = f"airmeans.cli.commands.{_MODULES.get(args.command, args.command)}"
        return int(importlib.import_module(module).run(args))


def _complain(message: str) -> None:
    print("error: " + "\n       ".join(map(plain, message.split("\n"))), file=sys.stderr)


def edge_server() -> int:
    return main(["server", *sys.argv[1:]])


def edge_node() -> int:
    return main(["node", *sys.argv[1:]])
