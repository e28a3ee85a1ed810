"""The result of a run, and how to open a stored one."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from airmeans.experiment import Experiment
from common.arrays import Floats, Ints
from common.data.dataset import Dataset
from common.errors import InputError
from common.settings.experiment_file import load_settings
from common.storage import check_version
from edge_server.run.loop import COLUMNS, SUMMARY_VERSION
from edge_server.store import run_folder
from edge_server.store.checkpoint import read_checkpoint
from edge_server.store.round_table import ROUNDS, rows_up_to


@dataclass(frozen=True, eq=False)
class Run:
    """What a run found. docs/results.md describes the columns and the summary."""

    experiment: Experiment = field(repr=False)
    features: tuple[str, ...]
    centroids: Floats = field(repr=False)  # (clusters, features), in the data's units
    rounds: dict[str, Floats] = field(repr=False)  # by column; NaN where a figure is not known
    summary: dict[str, Any]
    labels: Ints | None = field(repr=False)  # each used row's cluster, where the data was at hand
    folder: Path | None
    _dataset: Dataset | None = field(default=None, repr=False)

    def _repr_html_(self) -> str:
        """For notebooks."""
        from airmeans.report import notebook_view

        return notebook_view(self)

    @property
    def inertia(self) -> float | None:
        """Of the final centroids; None if the run could not score them."""
        inertia: float | None = self.summary.get("inertia")
        return inertia


def as_columns(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> dict[str, Floats]:
    cells = [[np.nan if cell in (None, "") else float(cell) for cell in row] for row in rows]
    table = np.array(cells, dtype=np.float64).reshape(-1, len(header))
    return {name: table[:, index] for index, name in enumerate(header)}


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder: finished, still running, or killed (then as of its last checkpoint)."""
    path = Path(folder)
    if not (path / run_folder.EXPERIMENT).is_file():
        raise InputError(
            f"{path} is not a run folder: it has no {run_folder.EXPERIMENT}.",
            "Name the folder that a run wrote with --out.",
        )
    experiment = Experiment._of(load_settings(path / run_folder.EXPERIMENT))
    summary: dict[str, Any]
    summary = {"format_version": SUMMARY_VERSION, "status": "unfinished", "rounds": 0}
    features: tuple[str, ...] = ()
    centroids, rounds, labels = np.empty((0, 0)), as_columns(COLUMNS, []), None
    if has_checkpoint := (path / run_folder.CHECKPOINT).exists():
        checkpoint = read_checkpoint(path / run_folder.CHECKPOINT)
        start = checkpoint.start
        features, centroids = start.features, checkpoint.centroids
        summary |= {
            "fidelity": checkpoint.fidelity,
            "rounds": checkpoint.round,
            "devices": start.devices,
            "points": start.census.count,
        }
    try:
        if (path / (reading := run_folder.SUMMARY)).exists():
            summary = dict(json.loads((path / reading).read_bytes()))
            check_version(summary.get("format_version"), SUMMARY_VERSION, path / reading)
            if not (has_checkpoint or "task" in summary):  # `open_air` writes none
                raise InputError(f"{path} has lost its {run_folder.CHECKPOINT}.", "Restore it.")
        if has_checkpoint or "task" in summary:
            last = checkpoint.round if has_checkpoint else summary["rounds"]
            header, *rows = rows_up_to(path / (reading := ROUNDS), last)
            rounds = as_columns(header, rows)
        if (path / (reading := run_folder.LABELS)).exists():
            with (path / reading).open("rb") as file:
                file.readline()
                labels = np.fromiter((int(line.rpartition(b",")[2]) for line in file), np.int64)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"Cannot read {path / reading}: {error}", "Restore the file as the run wrote it."
        ) from error
    return Run(experiment, features, centroids, rounds, summary, labels, path)
