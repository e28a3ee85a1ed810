"""A sweep's folder: claiming it, the rules for resuming in it, and its finished runs."""

import contextlib
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from airmeans import __version__
from airmeans.sweep.grid import Grid, RunId
from airmeans.sweep.task import FORMAT_VERSION, Result
from common.errors import InputError, log
from common.jobs.file_names import CHECKPOINT
from common.jobs.job import finals_of
from common.settings.experiment_file import flat_settings, load_settings
from common.storage import read_json, replacing, write_json
from edge_server.store.run_folder import Destination, locked

RECORD = "sweep.json"
FINISHED, TESTBED, METRICS = "finished", "testbed", "metrics"
RESULTS = "results.csv"
MEDIANS = "medians.csv"
FIGURES = (
    "final",
    "convergence",
    "paper-scenario",
    "paper-loss-smin0",
    "paper-loss-smin5",
    "paper-centroids-smin0",
    "paper-centroids-smin5",
    "paper-adaptive",
    "paper-resources",
)
FIGURE_FORMATS = ("png", "pdf")

_DERIVED = (RESULTS, MEDIANS, *(f"{name}.{kind}" for name in FIGURES for kind in FIGURE_FORMATS))
_RESUME_AS_IT_WAS = "Give only --out and --resume to carry on with the folder's own settings."


class Record(msgspec.Struct, frozen=True):
    format_version: int
    release: str
    grid: Grid
    digests: dict[str, str]


@dataclass(frozen=True)
class SweepFolder:
    path: Path
    grid: Grid

    def save(self, run: RunId, result_json: bytes) -> None:
        with replacing(self._file_of(run)) as file:
            file.write(result_json)

    def result(self, run: RunId) -> Result | None:
        """None if the run has not finished, or if its file is damaged."""
        try:
            return read_json(self._file_of(run), Result, FORMAT_VERSION)
        except FileNotFoundError:
            return None
        except msgspec.DecodeError:
            log.warning("%s is damaged, so its run counts as unfinished.", self._file_of(run))
            return None

    def results_at(self, place: int) -> list[Result]:
        """Of one point, in the order of the seeds."""
        return [found for seed in self.grid.seeds if (found := self.result((place, seed)))]

    def metrics(self) -> list[str]:
        """The curves of the finished runs, in the order in which they were first logged."""
        results = filter(None, map(self.result, self.grid.run_ids()))
        return list(dict.fromkeys(name for each in results for name in finals_of(each.summary)))

    def run_folder(self, run: RunId) -> Path:
        return self.path / TESTBED / f"point{run[0] + 1}-seed{run[1]}"

    def _file_of(self, run: RunId) -> Path:
        return self.path / FINISHED / f"{self.run_folder(run).name}.json"


def read_record(path: Path) -> Record:
    try:
        return read_json(path / RECORD, Record, FORMAT_VERSION)
    except FileNotFoundError:
        raise InputError(
            f"{path} holds no sweep to resume: it has no {RECORD}.",
            "Name the folder that a sweep wrote with --out.",
        ) from None
    except msgspec.DecodeError as error:
        raise InputError(
            f"{path / RECORD} is damaged: {error}.", "Restore it, or start anew with --overwrite."
        ) from None


@contextlib.contextmanager
def claim(destination: Destination, grid: Grid, digests: dict[str, str]) -> Iterator[SweepFolder]:
    """Hold the folder for one sweep."""
    path, record = destination.path, Record(FORMAT_VERSION, __version__, grid, digests)
    with locked(path):
        _make_way(destination, record)
        write_json(path / RECORD, record)
        (path / FINISHED).mkdir(exist_ok=True)
        yield SweepFolder(path, grid)


def _make_way(destination: Destination, record: Record) -> None:
    path = destination.path
    if destination.resume and (path / RECORD).exists():
        _check_resumable(path, read_record(path), record)
        return
    if (path / CHECKPOINT).exists():
        raise InputError(f"{path} holds a single run.", "Choose another folder with --out.")
    # The record goes first, so that a kill half-way leaves nothing that --resume would trust.
    in_the_way = [path / name for name in (RECORD, *_DERIVED) if (path / name).exists()]
    for pattern in (
        f"{FINISHED}/point*-seed*.json",
        f"{TESTBED}/point*-seed*",
        f"{METRICS}/*-*.p*",
    ):
        in_the_way += path.glob(pattern)
    if in_the_way and not destination.overwrite:
        resumable = ", carry on with --resume," if (path / RECORD).exists() else ""
        raise InputError(
            f"{path} already holds {in_the_way[0].relative_to(path)}.",
            f"Choose another folder with --out{resumable} or use --overwrite.",
        )
    for file in in_the_way:
        shutil.rmtree(file) if file.is_dir() else file.unlink()


def _check_resumable(path: Path, before: Record, now: Record) -> None:
    def refusal(cause: str, cure: str = _RESUME_AS_IT_WAS) -> InputError:
        return InputError(f"Cannot resume {path}: {cause}.", cure)

    was, is_now = (flat_settings(load_settings(r.grid.experiment)) for r in (before, now))
    for key in sorted(was | is_now):
        if was.get(key) != is_now.get(key):
            raise refusal(f"{key} was {was.get(key)!r}, and is now {is_now.get(key)!r}")
    if before.grid.fidelity != now.grid.fidelity:
        raise refusal(f"it was made with --fidelity {before.grid.fidelity}")
    if (before.grid.kind, before.grid.points) != (now.grid.kind, now.grid.points):
        raise refusal(f"it has another grid, over {', '.join(before.grid.keys) or 'seeds alone'}")
    if dropped := set(before.grid.seeds) - set(now.grid.seeds):
        raise refusal(
            f"it has {len(before.grid.seeds)} seeds, and seed {min(dropped)} is now left out"
        )
    for file, digest in now.digests.items():
        if before.digests.get(file) != digest:
            raise refusal(
                f"{file} has changed since the sweep began",
                "Restore it, or start a new sweep in another folder with --out.",
            )
    if before.release != now.release:
        log.warning("This sweep began on airmeans %s, and this is %s.", before.release, now.release)
