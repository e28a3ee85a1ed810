"""report.html: one page with everything in it, made from a run folder."""

import collections
import contextlib
import csv
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from airmeans.inputs import load_dataset, made_from, quietly
from airmeans.report import plots
from airmeans.report.comparison import NAMES, compared
from airmeans.report.exact_sums import exact_inertia
from airmeans.run import Run
from common.arrays import Floats
from common.dataset import Dataset
from common.errors import InputError, plain
from common.kmeans.kernels import PointSet
from common.kmeans.schemes import started_scheme
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings
from common.settings.experiment_file import load_settings
from common.storage import write_json, write_text
from edge_server.run import run_folder
from edge_server.run.checkpoint import Checkpoint, read_checkpoint
from edge_server.run.cost import RATES, cost_of
from edge_server.run.loop import broadcast_of, round_costs
from edge_server.run.resume_rules import flat_settings
from edge_server.run.round_table import NODES, rows_up_to
from hardware.backends import is_real

log = logging.getLogger("airmeans")

_MAX_WARNINGS = 20
_MAX_CELLS = 5000


@dataclass(frozen=True)
class Written:
    path: Path
    ratio_to_pooled: float | None


def write_report(run: Run, dataset: Dataset | None, data_file: str | None = None) -> Written:
    """Without `dataset`, the data is looked for at `data_file`, or where the run found it."""
    folder = run.folder
    assert folder is not None
    if not run.features:
        raise InputError(f"{folder} holds no clustering run.", "Name the folder of one that began.")
    checkpoint = read_checkpoint(folder / run_folder.CHECKPOINT)
    start, settings = checkpoint.start, checkpoint.settings
    if dataset is None:
        moved = run_folder.moved_inputs(folder, run.experiment._settings)
        moved |= {"data.file": data_file} if data_file else {}
        dataset = _data_at_hand(load_settings(run.experiment.to_dict(), moved), checkpoint)
    exact = exact_inertia(settings, start, dataset, checkpoint.round) if dataset else None
    if dataset and "pooled_inertia" not in run.summary:
        run.summary.update(compared(run, dataset))
        if "cost" in run.summary and (folder / run_folder.SUMMARY).exists():
            write_json(folder / run_folder.SUMMARY, run.summary)
    pooled = run.summary.get("pooled_inertia")
    ratio = run.inertia / pooled if pooled and run.inertia is not None else None
    ratio = None if run.summary.get("unscored_nodes") else ratio
    figures = _figures(run, folder, checkpoint, dataset, exact)
    templates = jinja2.Environment(loader=jinja2.PackageLoader("airmeans"), autoescape=True)
    templates.filters["plain"] = plain
    templates.filters["number"] = _number
    page = templates.get_template("report.html.j2").render(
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
        warnings=_warnings(folder / run_folder.EVENTS),
        images={name: plots.as_data_uri(figure) for name, figure in figures.items()},
    )
    write_text(folder / run_folder.REPORT, page)
    return Written(folder / run_folder.REPORT, ratio)


def _costs(checkpoint: Checkpoint) -> dict[str, float]:
    if "tones" in checkpoint.tallies:
        return checkpoint.tallies
    with quietly():  # a checkpoint of release 0.1, whose schemes are all built in
        scheme = started_scheme(checkpoint.settings, checkpoint.start)
    return round_costs(scheme, broadcast_of(scheme, 1))


def _number(value: float | None, digits: int = 6) -> str:
    if not isinstance(value, int | float):
        return "not known"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:,.{digits}g}"


def _data_at_hand(settings: Settings, checkpoint: Checkpoint) -> Dataset | None:
    """The experiment's data, if it is here and is what the run was made from."""
    with contextlib.suppress(InputError), quietly():
        if made_from(checkpoint, dataset := load_dataset(settings)):
            return dataset
    if checkpoint.fidelity != "server":
        log.warning(
            "The run's data is missing or has changed, so the report has no points or baselines. "
            "If it has moved, name it with `airmeans report --data`."
        )
    return None


def _figures(
    run: Run, folder: Path, checkpoint: Checkpoint, dataset: Dataset | None, exact: Floats | None
) -> dict[str, Any]:
    settings, scale = checkpoint.settings, checkpoint.start.scale
    points, labels = dataset.points if dataset else None, run.labels
    if dataset and (labels is None or len(labels) != len(dataset.points)):
        labels = PointSet(dataset.points / scale, dataset.device).labels(run.centroids / scale)
    figures = {"map": plots.map_figure(run.features, run.centroids, scale, points, labels)}
    if np.isfinite(inertia := run.rounds["inertia"]).any():
        label = "exact sums" if settings.channel.model == "exact" else "over the air"
        pooled = run.summary.get("pooled_inertia")
        figures["convergence"] = plots.convergence_figure(inertia, label, exact, pooled)
    if (path := folder / run_folder.TONES).exists():
        with _if_readable(path), path.open(encoding="utf-8-sig", newline="") as file:
            energy = np.array([float(row["energy"]) for row in csv.DictReader(file)])
            figures["tones"] = plots.tones_figure(energy)
    if (path := folder / NODES).exists():
        with _if_readable(path):
            if nodes := _node_rows(path, checkpoint.round):
                figures["nodes"] = plots.nodes_figure(nodes, ToneGrid(settings.radio).spacing_hz)
    return figures


@contextlib.contextmanager
def _if_readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, ZeroDivisionError):
        log.warning("%s is not as the run wrote it, so its picture is left out.", path)


def _node_rows(path: Path, rounds: int) -> dict[str, Floats]:
    """About 500 evenly spaced rounds of each node."""
    nodes, stride = collections.defaultdict(list), max(rounds // 500, 1)
    for round, name, *figures in rows_up_to(path, rounds):
        if round.isdecimal() and int(round) % stride == 0:
            nodes[name].append([float(round), *map(float, figures[:3])])
    return {name: np.array(rows) for name, rows in nodes.items()}


def _warnings(path: Path) -> list[str]:
    lines = path.read_text("utf-8", "replace").splitlines() if path.exists() else []
    said = list(dict.fromkeys(filter(None, (line.partition(" WARNING ")[2] for line in lines))))
    if len(said) > _MAX_WARNINGS:
        return [*said[:_MAX_WARNINGS], f"{len(said) - _MAX_WARNINGS} more are in events.log."]
    return said
