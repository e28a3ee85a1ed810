"""Run an experiment in one process, on the per-tone model of the air."""

import contextlib
import dataclasses

from airmeans.experiment import Experiment
from airmeans.experiment.datasets import load_dataset
from airmeans.experiment.defaults import resolved
from airmeans.results.run import Run, as_columns, load_run
from airmeans.results.scoring import score
from airmeans.simulator.devices import SimulatedDevices, start_for
from common.arrays import Floats
from common.data.dataset import Dataset
from common.errors import PluginError
from common.kmeans.result_files import load_init
from common.kmeans.scheme import Sent
from common.settings.experiment import Settings
from edge_server.run.loop import COLUMNS, Control, KMeansRun, RoundResult
from edge_server.store.checkpoint import DATA_DIGEST
from edge_server.store.run_folder import Destination, claim

_MAX_TONES_DRAWN = 2_000_000


def simulate_into(settings: Settings, destination: Destination, control: Control) -> Dataset:
    dataset = load_dataset(settings)
    run_simulation(settings, dataset=dataset, folder=destination, control=control)
    return dataset


def run_simulation(
    settings: Settings,
    *,
    dataset: Dataset | None = None,
    init: Floats | None = None,
    folder: Destination | None = None,
    control: Control | None = None,
) -> Run:
    """Writes every file of the run folder but the report."""
    settings = resolved(settings)
    dataset = dataset or load_dataset(settings)
    init = load_init(settings, dataset.features) if init is None else init
    start = start_for(settings, dataset, init)
    devices = SimulatedDevices(settings, dataset, start)
    small_enough = devices.tones * start.devices <= _MAX_TONES_DRAWN

    def play(round: int, sent: Sent) -> RoundResult:
        pictured = folder is not None and round == settings.rounds
        return devices.play(round, sent, every_tone=pictured and small_enough)

    with claim(folder, settings, "simulate") if folder else contextlib.nullcontext() as claimed:
        run = KMeansRun(settings, start, "simulate", claimed)
        run.pin(DATA_DIGEST, dataset.digest() if claimed else "")
        run.pin_init(init)
        run.open(radio=False)
        failure = None
        try:
            run.run(play, control or Control())
        except PluginError as error:
            failure = error
        scores, labels = score(dataset, devices.points, run.scheme.centroids, start.scale, claimed)
        summary = run.finish(scores)
        if failure:
            raise failure
        if claimed:
            return dataclasses.replace(load_run(claimed.path), _dataset=dataset)
    experiment = Experiment._of(run.settings)
    rounds = as_columns(COLUMNS, run.rows)
    return Run(experiment, start.features, run.centroids, rounds, summary, labels, None, dataset)
