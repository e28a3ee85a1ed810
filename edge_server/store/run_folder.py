"""A run's folder: claiming it, the rules for resuming in it, and its event log."""

import collections
import contextlib
import functools
import itertools
import logging
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import msgspec

from common.errors import AirmeansError, InputError, PluginError, log, log_text, logging_to
from common.jobs import file_names as names
from common.jobs.job import Job
from common.settings.experiment import Settings
from common.settings.experiment_file import INPUT_KEYS, dump_settings, flat_settings, load_settings
from common.storage import write_text
from edge_server.store.checkpoint import Checkpoint, stored_checkpoint, write_checkpoint
from edge_server.store.resume_rules import check_resumable
from edge_server.store.round_table import rows_up_to

_BEFORE_A_CHECKPOINT = {names.ROUNDS, names.NODES, names.AIR}


@dataclass(frozen=True)
class Destination:
    path: Path
    resume: bool = False
    overwrite: bool = False

    def stored_experiment(self) -> Path | dict[str, Any] | None:
        """What a resume runs when it is given no experiment."""
        stored = self.path / names.EXPERIMENT
        if not (self.resume and stored.exists()):
            return None
        with contextlib.suppress(InputError):  # an override may mend the file
            if moved := moved_inputs(self.path, load_settings(stored)):
                for key, path in moved.items():
                    log.info("The run's %s has moved; taking %s.", key, path)
                return dict(msgspec.to_builtins(load_settings(stored, moved)))
        return stored


def moved_inputs(folder: Path, settings: Settings) -> dict[str, str]:
    """By key, where the run's missing files are if they moved together with its folder.

    Such a file has kept the end of its path, from some folder that also holds the run.
    """
    folder, paths, moved = folder.resolve(), flat_settings(settings), {}
    results = {folder / name for name in names.RESULTS}
    for key in INPUT_KEYS:
        if paths[key] and not os.path.exists(paths[key]):
            parts = Path(paths[key]).parts
            ends = [Path(*parts[first:]) for first in range(1, len(parts))]  # the longest first
            places = (above / end for end in ends for above in (folder, *folder.parents))
            if found := next((p for p in places if p not in results and os.path.exists(p)), None):
                moved[key] = str(found)
    return moved


@dataclass
class RunFolder:
    path: Path
    resumed: Checkpoint | None
    _replaced: list[str]  # an earlier run's files, kept until this one is sure to start
    _old_events_bytes: int
    has_begun = False

    def begin(self, settings: Settings) -> None:
        """Clear away what would contradict the rounds to come, and write the settings."""
        if self.resumed and not (self.path / names.CHECKPOINT).exists():
            write_checkpoint(self.path, self.resumed)  # its summary stood in for one
        for name in (*self._replaced, *names.FINAL):
            if (self.path / name).is_dir():
                shutil.rmtree(self.path / name)
            (self.path / name).unlink(missing_ok=True)
        if self._old_events_bytes:
            events = self.path / names.EVENTS
            events.write_bytes(events.read_bytes()[self._old_events_bytes :])
        self._replaced, self._old_events_bytes, self.has_begun = [], 0, True
        note = "# Every default is spelled out. To change scheme or air.preset, use --set.\n"
        write_text(self.path / names.EXPERIMENT, note + dump_settings(settings))

    def is_complete(self, settings: Settings) -> bool:
        """Whether a resume has nothing left to do."""
        if self.resumed is None or not (self.path / names.SUMMARY).exists():
            return False
        return self.resumed.converged or self.resumed.round == settings.rounds


@contextlib.contextmanager
def claim(
    destination: Destination, settings: Settings, fidelity: str, job: Job | None = None
) -> Iterator[RunFolder]:
    """Hold the folder for one run. Without a `job`, it is a check of the bench."""
    with locked(destination.path):
        folder = _inspect(destination, settings, fidelity, job)
        # Python shows warnings by itself only while there is no handler, and ours would be one.
        shown = None if log.hasHandlers() else logging.lastResort
        log_event = functools.partial(_log_event, folder.path / names.EVENTS)
        with logging_to(functools.partial(log_event, shown)):
            if not (folder.resumed or folder._replaced):
                folder.begin(settings)
            try:
                yield folder
            except AirmeansError as error:
                if isinstance(error, PluginError):
                    error.log()
                if folder.has_begun:  # the caller shows it; a later resume's pages need it too
                    log_event(None, logging.makeLogRecord({"msg": error, "levelname": "ERROR"}))
                raise


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep others out of a folder. Disk trouble inside the block becomes a clear error."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(path / ".lock", timeout=0):
            yield
    except filelock.Timeout:
        raise InputError(
            f"Another sweep or run is using {path}.",
            "Wait for it, or choose another folder with --out.",
        ) from None
    except OSError as error:
        raise AirmeansError(
            f"Cannot write {error.filename or path}: {error.strerror or error}.",
            "Free some space or mend the path. What was saved is kept: --resume carries on.",
        ) from error


def _inspect(
    destination: Destination, settings: Settings, fidelity: str, job: Job | None
) -> RunFolder:
    path = destination.path
    in_the_way = [name for name in names.RESULTS if (path / name).exists()]
    for name, used in itertools.product(in_the_way, (settings.data.file, settings.init)):
        if used and Path(used).exists() and (path / name).samefile(used):
            raise InputError(
                f"This run reads {used}, and would replace it.",
                "Choose another folder with --out, or copy the file elsewhere.",
            )
    if job and destination.resume and (checkpoint := stored_checkpoint(path)):
        check_resumable(path, checkpoint, job, fidelity)
        for name in (names.ROUNDS,) if fidelity == "simulate" else (names.ROUNDS, names.NODES):
            collections.deque(rows_up_to(path / name, checkpoint.round), maxlen=0)
        return RunFolder(path, checkpoint, [], 0)
    if not (path / names.EVENTS).exists() and (in_the_way or (path / names.EXPERIMENT).exists()):
        raise InputError(
            f"{path} is no run folder; its {[*in_the_way, names.EXPERIMENT][0]} would be replaced.",
            "Choose another folder with --out.",
        )
    killed_at_once = destination.resume and set(in_the_way) <= _BEFORE_A_CHECKPOINT
    if in_the_way and not (destination.overwrite or killed_at_once):
        raise InputError(
            f"{path} already holds a run.",
            "Choose another folder with --out, carry on with --resume, or use --overwrite. "
            "In Python, these are out=, resume=True and overwrite=True.",
        )
    (path / names.EVENTS).touch()
    return RunFolder(path, None, in_the_way, (path / names.EVENTS).stat().st_size)


def _log_event(path: Path, shown: logging.Handler | None, record: logging.LogRecord) -> None:
    if shown and record.levelno >= shown.level:
        shown.handle(record)
    with path.open("a", encoding="utf-8") as file:
        when = logging.Formatter().formatTime(record)
        file.write(f"{when} {record.levelname} {log_text(record)}\n")
