"""The flags that several commands share."""

import argparse
import atexit
import contextlib
import itertools
import re
from pathlib import Path

from airmeans.experiment.defaults import load_experiment
from common.errors import InputError
from common.settings.experiment import Settings
from common.settings.experiment_file import parse_assignment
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


def overrides_from(args: argparse.Namespace) -> dict[str, object]:

    flags = {key: getattr(args, flag, None) for flag, key in _FLAG_KEYS.items()}
    given = {key: value for key, value in flags.items() if value is not None}
    return given | dict(map(parse_assignment, args.set))


def settings_from(args: argparse.Namespace) -> Settings:

    source = args.experiment
    if source is None and getattr(args, "resume", False):
        source = destination_from(args).stored_experiment()
    return load_experiment(source, overrides_from(args))


def destination_from(args: argparse.Namespace, name: str | None = None) -> Destination:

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
