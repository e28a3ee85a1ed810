"""The command line. Commands import what they need when they run, so that help is instant."""

import argparse
import contextlib
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from airmeans import __version__
from common.errors import AirmeansError, InputError, PluginError, log_text, plain

COMMANDS = (
    "simulate",
    "testbed",
    "server",
    "node",
    "air",
    "init",
    "keys",
    "doctor",
    "mute",
    "scan",
    "calibrate",
    "linktest",
    "radiotest",
    "replay",
    "watch",
    "report",
    "sweep",
)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = "warning: " if record.levelno >= logging.WARNING else ""
        # `sys.stderr` is looked up each time: the live view swaps it to print above itself.
        with contextlib.suppress(OSError):  # a lost terminal must not end the run
            print(label + log_text(record), file=sys.stderr, flush=True)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="airmeans",
        description="Federated k-means with non-coherent over-the-air computation.",
        epilog="example:\n  airmeans simulate mall",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"airmeans.cli.commands.{name}")
        example = "\n".join(f"  {line.strip()}" for line in module.EXAMPLE.splitlines())
        command = commands.add_parser(
            name,
            help=module.HELP,
            description=module.HELP,
            epilog=f"example:\n{example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would break when a later release adds a flag
        )
        module.add_arguments(command)
        command.add_argument(
            "--plugin",
            action="append",
            default=[],
            metavar="FILE_OR_MODULE",
            help="load your own tasks, encodings, schemes or radios",
        )
        # For the testbed's children alone.
        command.add_argument("--import-path", action="append", default=[], help=argparse.SUPPRESS)
        command.add_argument("--follow-parent", action="store_true", help=argparse.SUPPRESS)
        command.set_defaults(run=module.run, command=name)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.version:
        print(f"airmeans {__version__}")
        return 0
    if "run" not in args:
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
        _load_plugins(args)
        return int(args.run(args))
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


def _load_plugins(args: argparse.Namespace) -> None:
    from common.plugins.loading import add_import_path, load_plugins

    for folder in args.import_path:
        add_import_path(folder)
    args.plugin_flags = load_plugins(args.plugin)


def _complain(message: str) -> None:
    print("error: " + "\n       ".join(map(plain, message.split("\n"))), file=sys.stderr)


def edge_server() -> int:
    return main(["server", *sys.argv[1:]])


def edge_node() -> int:
    return main(["node", *sys.argv[1:]])
