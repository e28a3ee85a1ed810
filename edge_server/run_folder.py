"""A run's folder: claiming it, the rules for resuming in it, and its event log."""

import contextlib
import logging
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import msgspec

from common.errors import AirmeansError, InputError, plain
from common.experiment import Settings
from common.experiment_file import dump_settings, load_settings
from common.storage import write_text
from edge_server.checkpoint import Checkpoint, read_checkpoint

EXPERIMENT = "experiment.yaml"
CHECKPOINT = "checkpoint.npz"
ROUNDS = "rounds.csv"
NODES = "nodes.csv"
CENTROIDS = "centroids.csv"
LABELS = "labels.csv"
TONES = "tones.csv"
SUMMARY = "summary.json"
REPORT = "report.html"
EVENTS = "events.log"
CALIBRATION = "calibration.json"
RECORDING = "recording"
LINKTEST = "linktest.json"
SUMS = "sums.csv"
SPECTRUM = "spectrum.png"

_FINAL = (SUMMARY, CENTROIDS, LABELS, REPORT)
_RESULTS = (
    CHECKPOINT,
    *_FINAL,
    ROUNDS,
    NODES,
    TONES,
    CALIBRATION,
    RECORDING,
    LINKTEST,
    SUMS,
    SPECTRUM,
)
# These say how long to run and where things are, not what is computed. Digests check the files.
_MAY_CHANGE = (
    "rounds",
    "init",
    "data.file",
    "network.bind",
    "network.keys",
    "network.insecure",
    "network.join_timeout_s",
    "network.deadline_s",
    "network.patience_s",
)
_FOUND_FROM_DATA = ("clusters", "data.columns")


@dataclass(frozen=True)
class Destination:
    path: Path
    resume: bool = False
    overwrite: bool = False


@dataclass(frozen=True)
class RunFolder:
    path: Path
    resumed: Checkpoint | None

    def write_settings(self, settings: Settings) -> None:
        note = "# Every default is spelled out. To change scheme or air.preset, use --set.\n"
        write_text(self.path / EXPERIMENT, note + dump_settings(settings))

    def drop_final_files(self) -> None:
        """They describe an earlier stop, and would contradict the rounds that follow."""
        for name in _FINAL:
            (self.path / name).unlink(missing_ok=True)


@contextlib.contextmanager
def claim(destination: Destination, settings: Settings, fidelity: str) -> Iterator[RunFolder]:
    """Hold the folder for one run. Disk trouble inside the block becomes a clear error."""
    path = destination.path
    try:
        path.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(path / ".lock", timeout=0):
            folder = RunFolder(path, _make_way(destination, settings, fidelity))
            with _event_log(path / EVENTS):
                if folder.resumed is None:
                    folder.write_settings(settings)
                yield folder
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {path}.", "Wait for it, or choose another folder with --out."
        ) from None
    except OSError as error:
        raise AirmeansError(
            f"Cannot write {error.filename or path}: {error.strerror}.",
            "Free some space or mend the path. Saved rounds are kept: --resume carries on.",
        ) from error


def _make_way(destination: Destination, settings: Settings, fidelity: str) -> Checkpoint | None:
    path = destination.path
    if destination.resume and (path / CHECKPOINT).exists():
        checkpoint = read_checkpoint(path / CHECKPOINT)
        _check_resumable(path, checkpoint, settings, fidelity)
        return checkpoint
    ours = (path / EVENTS).exists()
    in_the_way = [name for name in _RESULTS if (path / name).exists()]
    if not ours and (path / EXPERIMENT).exists():
        in_the_way.append(EXPERIMENT)
    killed_at_once = destination.resume and ours and set(in_the_way) <= {ROUNDS, NODES, CALIBRATION}
    if in_the_way and not (destination.overwrite or killed_at_once):
        raise InputError(
            f"{path} already holds {in_the_way[0]}.",
            "Choose another folder with --out, carry on with --resume, or use --overwrite.",
        )
    for name in in_the_way:
        if (path / name).is_dir():
            shutil.rmtree(path / name)
        else:
            (path / name).unlink()
    (path / EVENTS).write_bytes(b"")
    return None


def _check_resumable(path: Path, checkpoint: Checkpoint, settings: Settings, fidelity: str) -> None:
    if checkpoint.fidelity != fidelity:
        raise InputError(
            f"{path} was made by `airmeans {checkpoint.fidelity}`, not `{fidelity}`.",
            "Resume it with the same command.",
        )
    if settings.rounds < checkpoint.round:
        raise InputError(
            f"rounds is {settings.rounds}, but {path} already has {checkpoint.round}.",
            "Raise rounds, or choose another folder with --out.",
        )
    before, now = flat_settings(load_settings(path / EXPERIMENT)), flat_settings(settings)
    for key in sorted(before | now):
        free = key in _MAY_CHANGE or key.endswith(".address")
        unsaid = key in _FOUND_FROM_DATA and now[key] is None
        if not (free or unsaid) and before.get(key) != now.get(key):
            raise InputError(
                f"Cannot resume {path}: {key} was {before.get(key)!r}, not {now.get(key)!r}.",
                "Leave out the experiment and its flags to resume with the folder's own settings.",
            )


def flat_settings(settings: Settings) -> dict[str, Any]:
    """Every setting under its dotted key."""

    def flatten(prefix: str, mapping: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        for key, value in mapping.items():
            if isinstance(value, dict) and value:
                yield from flatten(f"{prefix}{key}.", value)
            else:
                yield prefix + key, value

    return dict(flatten("", msgspec.to_builtins(settings)))


class _EventFile(logging.Handler):
    def __init__(self, path: Path) -> None:
        super().__init__(logging.INFO)
        self._path = path
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        # A full disk is reported once, by the next checkpoint.
        with contextlib.suppress(OSError), self._path.open("a", encoding="utf-8") as file:
            file.write(plain(self.format(record).replace("\n", " ")) + "\n")


@contextlib.contextmanager
def _event_log(path: Path) -> Iterator[None]:
    log, handler = logging.getLogger("airmeans"), _EventFile(path)
    level = log.level
    log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
