"""report.html: one page with everything in it, made from a run folder."""

import contextlib
import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from airmeans.analysis.comparison import NAMES, compared
from airmeans.analysis.exact_sums import exact_inertia
from airmeans.drawing import plots
from airmeans.experiment.datasets import load_dataset, made_from, quietly
from airmeans.report.link_pages import radio_figures, write_link_page
from airmeans.report.page import if_readable, render, warnings_of
from airmeans.results.run import Run
from common.arrays import Floats
from common.data.dataset import Dataset
from common.errors import InputError, log
from common.kmeans.kernels import PointSet
from common.kmeans.schemes import started_scheme
from common.settings.experiment_file import load_settings
from common.storage import write_json, write_text
from edge_server.run.cost import RATES, cost_of
from edge_server.run.loop import broadcast_of, round_costs
from edge_server.store import run_folder
from edge_server.store.checkpoint import Checkpoint, read_checkpoint
from edge_server.store.resume_rules import flat_settings
from hardware.backends import is_real

_MAX_CELLS = 5000


@dataclass(frozen=True)
class Written:
    path: Path
    ratio_to_pooled: float | None


def write_report(run: Run, dataset: Dataset | None, data_file: str | None = None) -> Written:
    """Without `dataset`, the data is looked for at `data_file`, or where the run found it."""
    folder = run.folder
    assert folder is not None
    if "task" in run.summary or (folder / run_folder.LINKTEST).exists():
        return Written(write_link_page(run), None)
    if not run.features:
        raise InputError(f"{folder} holds no clustering run.", "Name the folder of one that began.")
    checkpoint = read_checkpoint(folder / run_folder.CHECKPOINT)
    start, settings = checkpoint.start, checkpoint.settings
    dataset = dataset or data_at_hand(run, data_file)
    exact = exact_inertia(settings, start, dataset, checkpoint.round) if dataset else None
    if dataset and "pooled_inertia" not in run.summary:
        run.summary.update(compared(run, dataset))
        if "cost" in run.summary and (folder / run_folder.SUMMARY).exists():
            write_json(folder / run_folder.SUMMARY, run.summary)
    pooled, whole = run.summary.get("pooled_inertia"), not run.summary.get("unscored_nodes")
    ratio = run.inertia / pooled if pooled and whole and run.inertia is not None else None
    figures = _clustering_figures(run, start.scale, dataset, exact)
    figures |= radio_figures(folder, settings, checkpoint.round)
    if (path := folder / run_folder.TONES).exists() and "method" not in figures:
        with if_readable(path), path.open(encoding="utf-8-sig", newline="") as file:
            energy = np.array([float(row["energy"]) for row in csv.DictReader(file)])
            figures["tones"] = plots.tones_figure(energy)
    page = render(
        "report",
        figures,
        name=folder.resolve().name,
        summary=run.summary,
        settings=settings,
        flat_settings=flat_settings(settings),
        features=run.features,
        clusters=len(run.centroids),
        centroids=run.centroids.tolist() if run.centroids.size <= _MAX_CELLS else None,
        costs=(costs := _costs(checkpoint)),
        cost=run.summary.get("cost") or cost_of(settings, costs, checkpoint.round),
        digital_names=NAMES,
        real_radio=is_real(settings.radio.backend),
        rates=RATES,
        pooled=pooled,
        ratio=ratio,
        has_points=dataset is not None,
        has_exact=exact is not None,
        warnings=warnings_of(folder),
    )
    write_text(folder / run_folder.REPORT, page)
    return Written(folder / run_folder.REPORT, ratio)


def notebook_view(run: Run) -> str:
    figures = {}
    if run.features:
        with quietly():
            dataset = run._dataset or (data_at_hand(run) if run.folder else None)
        figures = _clustering_figures(run, np.ones(len(run.features)), dataset, None)
    return render("notebook", figures, summary=run.summary)


def data_at_hand(run: Run, data_file: str | None = None) -> Dataset | None:
    """The experiment's data, if it is here and is what the run was made from."""
    assert run.folder is not None
    checkpoint = read_checkpoint(run.folder / run_folder.CHECKPOINT)
    moved = run_folder.moved_inputs(run.folder, run.experiment._settings)
    moved |= {"data.file": data_file} if data_file else {}
    settings = load_settings(run.experiment.to_dict(), moved)
    with contextlib.suppress(InputError), quietly():
        if made_from(checkpoint, dataset := load_dataset(settings)):
            return dataset
    if checkpoint.fidelity != "server":
        log.warning(
            "The run's data is missing or has changed, so the report has no points or baselines. "
            "If it has moved, name it with `airmeans report --data`."
        )
    return None


def _costs(checkpoint: Checkpoint) -> dict[str, float]:
    if "tones" in checkpoint.tallies:
        return checkpoint.tallies
    with quietly():  # a checkpoint of release 0.1, whose schemes are all built in
        scheme = started_scheme(checkpoint.settings, checkpoint.start)
    return round_costs(scheme, broadcast_of(scheme, 1))


def _clustering_figures(
    run: Run, scale: Floats, dataset: Dataset | None, exact: Floats | None
) -> dict[str, Figure]:
    points, labels = dataset.points if dataset else None, run.labels
    if dataset and (labels is None or len(labels) != len(dataset.points)):
        labels = PointSet(dataset.points / scale, dataset.device).labels(run.centroids / scale)
    figures = {"map": plots.map_figure(run.features, run.centroids, scale, points, labels)}
    if np.isfinite(inertia := run.rounds["inertia"]).any():
        exact_run = run.experiment._settings.channel.model == "exact"
        label, pooled = (
            "exact sums" if exact_run else "over the air",
            run.summary.get("pooled_inertia"),
        )
        figures["convergence"] = plots.convergence_figure(inertia, label, exact, pooled)
    return figures
