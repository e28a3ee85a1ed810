"""report.html: one page with everything in it, made from a run folder."""

import csv
from pathlib import Path

import numpy as np

from airmeans.analysis.baselines import add_baselines, exact_inertia
from airmeans.analysis.cost import NAMES
from airmeans.drawing import plots
from airmeans.report.link_pages import radio_figures, write_link_page
from airmeans.report.page import if_readable, write_page
from airmeans.results.account import account_of
from airmeans.results.glance import Glance
from airmeans.results.run import Run
from common.data.dataset import Dataset
from common.errors import InputError
from common.jobs import file_names as names
from common.kmeans.start import Start
from edge_server.run.cost import RATES, cost_of
from edge_server.store.checkpoint import read_checkpoint

_MAX_CELLS = 5000


def write_report(run: Run, dataset: Dataset | None, data_file: str | None = None) -> Path:
    """Without `dataset`, the data is looked for at `data_file`, or where the run found it."""
    folder = run.folder
    assert folder is not None
    if "task" in run.summary or (folder / names.LINKTEST).exists():
        return write_link_page(run)
    if not run.features:
        raise InputError(f"{folder} holds no clustering run.", "Name the folder of one that began.")
    checkpoint, exact = read_checkpoint(folder), None
    start, settings = Start.of(checkpoint.state), checkpoint.settings
    if dataset := dataset or run._data_at_hand(data_file):
        exact = exact_inertia(settings, start, dataset, checkpoint.round)
        add_baselines(run, dataset)
    whole_devices, damaged = account_of(Glance(folder)).whole_devices, list[str]()
    figures = run._figures(start.scale, dataset, exact, whole_devices)
    figures |= radio_figures(folder, settings, checkpoint.round, damaged)
    if (path := folder / names.TONES).exists() and "method" not in figures:
        with if_readable(path, damaged), path.open(encoding="utf-8-sig", newline="") as file:
            energy = np.array([float(row["energy"]) for row in csv.DictReader(file)])
            figures["tones"] = plots.tones_figure(energy)
    return write_page(
        folder / names.REPORT,
        "report",
        run,
        settings,
        figures,
        damaged,
        features=run.features,
        clusters=len(run.centroids),
        centroids=run.centroids.tolist() if run.centroids.size <= _MAX_CELLS else None,
        tones=checkpoint.state.facts["air_resources_per_round"],
        cost=run.summary.get("cost") or cost_of(settings, checkpoint.tally, checkpoint.round),
        way_names=NAMES,
        rates=RATES,
        pooled=run.summary.get("pooled_inertia"),
        has_points=dataset is not None,
        has_exact=exact is not None,
    )
