"""The flags that several commands share."""

import argparse
import atexit
import contextlib
import itertools
import re
from pathlib import Path
from typing import TYPE_CHECKING

from common.errors import InputError

if TYPE_CHECKING:
    from common.settings.experiment import Settings
    from edge_server.store.run_folder import Destination

_FLAG_KEYS = {
    "data": "data.file",
    "device_column": "data.device_column",
    "devices": "data.devices",
    "columns": "data.columns",
    "standardize": "data.standardize",
    "clusters": "clusters",
    "init": "init",
    "bind": "network.bind",
    "keys": "network.keys",
    "insecure": "network.insecure",
    "backend": "radio.backend",
    "address": "radio.address",
}


def add_experiment_arguments(parser: argparse.ArgumentParser, *, data: bool = True) -> None:
    parser.add_argument(
        "experiment",
        nargs="?",
        metavar="EXPERIMENT",
        help="a YAML file, or a built-in name: mall or bench",
    )
    devices = parser.add_mutually_exclusive_group()
    if data:
        parser.add_argument("--data", metavar="FILE", help="a table, or a folder of one per device")
        devices.add_argument("--device-column", metavar="NAME", help="names each row's device")
    devices.add_argument("--devices", type=int, metavar="K", help="the number of devices")
    parser.add_argument("--columns", metavar="A,B,...", help="the features (default: all numeric)")
    parser.add_argument("--clusters", type=int, metavar="C", help="the number of centroids")
    parser.add_argument("--init", metavar="FILE", help="first centroids, like centroids.csv")
    parser.add_argument(
        "--standardize", action="store_true", default=None, help="give all features equal weight"
    )
    add_set_argument(parser)


def add_set_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override any setting"
    )


def add_security_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--keys", metavar="DIR", help="a keys folder from `airmeans init`")
    parser.add_argument(
        "--insecure", action="store_true", default=None, help="go beyond loopback without keys"
    )


def add_network_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bind", metavar="ADDRESS", help="default: tcp://127.0.0.1:5570")
    add_security_arguments(parser)


def add_folder_arguments(parser: argparse.ArgumentParser, *, resume: bool = True) -> None:
    parser.add_argument("--out", metavar="DIR", help="the folder to write (default: new, in runs/)")
    existing = parser.add_mutually_exclusive_group()
    if resume:
        existing.add_argument("--resume", action="store_true", help="carry on the run in --out")
    existing.add_argument("--overwrite", action="store_true", help="replace the run in --out")


def overrides_from(args: argparse.Namespace) -> dict[str, object]:
    from common.settings.experiment_file import parse_assignment

    flags = {key: getattr(args, flag, None) for flag, key in _FLAG_KEYS.items()}
    given = {key: value for key, value in flags.items() if value is not None}
    return given | dict(map(parse_assignment, args.set))


def settings_from(args: argparse.Namespace) -> "Settings":
    from airmeans.experiment.defaults import load_experiment

    source = args.experiment
    if source is None and getattr(args, "resume", False):
        source = destination_from(args).stored_experiment()
    return load_experiment(source, overrides_from(args))


def destination_from(args: argparse.Namespace, name: str | None = None) -> "Destination":
    from edge_server.store.run_folder import Destination

    resume = getattr(args, "resume", False)
    if args.out:
        return Destination(Path(args.out).expanduser(), resume, args.overwrite)
    if resume:
        raise InputError("--resume needs to know which run.", "Name its folder with --out.")
    name = name or Path(args.experiment or getattr(args, "data", None) or "run").stem
    stem = re.sub(r"[^\w-]+", "_", name).strip("_-") or "run"
    for number in itertools.count(1):
        path = Path("runs") / f"{stem}-{number}"
        path.parent.mkdir(exist_ok=True)
        with contextlib.suppress(FileExistsError):
            path.mkdir()  # at once, or runs that start together would choose the same name
            break
    atexit.register(_remove_if_empty, path.absolute())
    return Destination(path)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
