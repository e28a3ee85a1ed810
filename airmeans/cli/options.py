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
from edge_server.store.run_folder import Destination


def settings_from(args: argparse.Namespace) -> Settings:
    source = args.experiment
    if source is None and getattr(args, "resume", False):
        source = destination_from(args).stored_experiment()
    return load_experiment(source, args.overrides)


def destination_from(args: argparse.Namespace, name: str | None = None) -> Destination:
    resume = getattr(args, "resume", False)
    if args.out:
        return Destination(Path(args.out).expanduser(), resume, args.overwrite)
    if resume:
        raise InputError("--resume needs to know which run.", "Name its folder with --out.")
    name = name or Path(args.experiment or args.overrides.get("data.file") or "run").stem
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
