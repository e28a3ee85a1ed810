"""The result of a run, and how to open a stored one."""

import contextlib
import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from airmeans.experiment import Experiment
from airmeans.experiment.jobs import load_dataset
from common.arrays import Floats, Ints
from common.data.dataset import Dataset
from common.errors import InputError, log
from common.jobs import file_names as names
from common.jobs.job import JobState
from common.kmeans.job import KMeansJob
from common.kmeans.kernels import PointSet
from common.learning.job import WEIGHTS
from common.settings.experiment import LEARN
from common.settings.experiment_file import load_settings
from common.storage import check_version, under
from common.wording import from_spreadsheet_text, quietly
from edge_server.run.engine import SUMMARY_VERSION, Engine
from edge_server.store.checkpoint import read_checkpoint, stored_checkpoint
from edge_server.store.round_table import rows_up_to
from edge_server.store.run_folder import moved_inputs

_TOLD_EARLY = ("devices", "points", "job", "task", "task_version", "metrics")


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
    weights: dict[str, Any] = field(default_factory=dict, repr=False)  # of a learnt model, by name

    def _repr_html_(self) -> str:
        """For notebooks."""
        from airmeans.drawing.page import render

        with quietly():
            dataset = self._dataset or self._data_at_hand()
        figures = self._figures(np.ones(len(self.features)), dataset, None)
        return render("notebook", figures, summary=self.summary)

    def _figures(
        self, scale: Floats, data: Dataset | None, exact: Floats | None, whole_devices: int = 0
    ) -> dict[str, Any]:
        """Its job's pictures. `exact` is the inertia by round, with no air."""
        from airmeans.drawing import plots

        curves = {
            name: self.rounds.get(name, np.zeros(0)) for name in self.summary.get("metrics", ())
        }
        figures = {
            f"metric {name}": plots.curve_figure(name, values)
            for name, values in curves.items()
            if np.isfinite(values).any()
        }
        if not self.features:
            return figures
        points, labels = data.points if data else None, self.labels
        if data and (labels is None or len(labels) != len(data.points)):
            labels = PointSet(data.points / scale, data.device).labels(self.centroids / scale)
        figures["map"] = plots.map_figure(self.features, self.centroids, scale, points, labels)
        if np.isfinite(inertia := self.rounds["inertia"]).any():
            label = "exact sums" if self.experiment._settings.channel.is_exact else "over the air"
            pooled = self.summary.get("pooled_inertia")
            is_partial = self.rounds["devices"] < whole_devices
            figures["convergence"] = plots.curve_figure(
                "inertia", inertia, label, exact, pooled, is_partial
            )
        return figures

    def _data_at_hand(self, data_file: str | None = None) -> Dataset | None:
        """A clustering's data, if it is here and is what the run was made from."""
        if not (self.folder and self.features):
            return None
        checkpoint = read_checkpoint(self.folder)
        moved = moved_inputs(self.folder, self.experiment._settings)
        moved |= {"data.file": data_file} if data_file else {}
        settings = load_settings(self.experiment.to_dict(), moved)
        with contextlib.suppress(InputError), quietly():
            if checkpoint.is_made_from(dataset := load_dataset(settings)):
                return dataset
        if checkpoint.fidelity != "server":
            log.warning(
                "The run's data is missing or has changed, so the report has no points or "
                "baselines. If it has moved, name it with `airmeans report --data`."
            )
        return None

    @property
    def inertia(self) -> float | None:
        """Of the final centroids; None if the run could not score them."""
        inertia: float | None = self.summary.get("inertia")
        return inertia


def run_in_memory(engine: Engine) -> Run:
    """Of an engine that has finished with no folder."""
    job, header = engine.job, dict.fromkeys((*engine.columns, *engine.job.curves))
    rounds = _columns(list(header), ([*map(row.get, header)] for row in engine.rows))
    state = job.state()
    return Run(
        Experiment._of(job.settings),
        *_clustering(state),
        rounds,
        engine.summary,
        job.labels,
        folder=None,
        _dataset=job.dataset,
        weights=_weights(state),
    )


def _clustering(state: JobState) -> tuple[tuple[str, ...], Floats]:
    """The features and the centroids. Other jobs have none."""
    features = tuple(state.facts.get("features", ()))
    return features, state.arrays["centroids"] if features else np.empty((0, 0))


def _weights(state: JobState) -> dict[str, Any]:
    return under(WEIGHTS, state.arrays) if state.facts.get("job") == LEARN else {}


def _columns(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> dict[str, Floats]:
    cells = [[np.nan if cell in (None, "") else float(cell) for cell in row] for row in rows]
    table = np.array(cells, dtype=np.float64).reshape(-1, len(header))
    return {from_spreadsheet_text(name): table[:, index] for index, name in enumerate(header)}


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder: finished, still running, or killed (then as of its last checkpoint)."""
    path = Path(folder)
    if not (path / names.EXPERIMENT).is_file():
        raise InputError(
            f"{path} is not a run folder: it has no {names.EXPERIMENT}.",
            "Name the folder that a run wrote with --out.",
        )
    experiment = Experiment._of(load_settings(path / names.EXPERIMENT))
    summary: dict[str, Any]
    summary = {"format_version": SUMMARY_VERSION, "status": "unfinished", "rounds": 0}
    rounds, labels, state = _columns(KMeansJob.columns, []), None, JobState({})
    try:
        reading = names.CHECKPOINT
        if checkpoint := stored_checkpoint(path):
            state = checkpoint.state
            summary |= {"fidelity": checkpoint.fidelity, "rounds": checkpoint.round}
            summary |= {key: state.facts[key] for key in _TOLD_EARLY if key in state.facts}
        if (path / (reading := names.SUMMARY)).exists():
            summary = dict(json.loads((path / reading).read_bytes()))
            check_version(summary.get("format_version"), SUMMARY_VERSION, path / reading)
        if checkpoint:
            header, *rows = rows_up_to(path / (reading := names.ROUNDS), summary["rounds"])
            rounds = _columns(header, rows)
        if (path / (reading := names.LABELS)).exists():
            with (path / reading).open("rb") as file:
                file.readline()
                labels = np.fromiter((int(line.rpartition(b",")[2]) for line in file), np.int64)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"Cannot read {path / reading}: {error}", "Restore the file as the run wrote it."
        ) from error
    return Run(
        experiment, *_clustering(state), rounds, summary, labels, path, None, _weights(state)
    )
