"""Run an experiment in one process, on the per-tone model of the air."""

import contextlib

import msgspec

from airmeans.experiment import Experiment
from airmeans.inputs import load_dataset
from airmeans.resolution import resolved
from airmeans.run import Run, as_columns, load_run
from airmeans.scoring import score
from airmeans.simulated_devices import SimulatedDevices, start_for
from common.arrays import Floats
from common.dataset import Dataset
from common.kmeans.result_files import load_init
from common.kmeans.scheme import Broadcast
from common.settings.experiment import Settings
from edge_server.run.checkpoint import DATA_DIGEST
from edge_server.run.loop import COLUMNS, Control, KMeansRun
from edge_server.run.round_result import RoundResult
from edge_server.run.run_folder import Destination, claim

_MAX_TONES_DRAWN = 2_000_000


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
    small_enough = devices.plan.tones * start.devices <= _MAX_TONES_DRAWN

    def play(broadcast: Broadcast) -> RoundResult:
        pictured = folder is not None and broadcast.round == settings.rounds
        return devices.play(broadcast, every_tone=pictured and small_enough)

    with claim(folder, settings, "simulate") if folder else contextlib.nullcontext() as claimed:
        course = KMeansRun(settings, start, "simulate", claimed)
        course.pin(DATA_DIGEST, dataset.digest() if claimed else "")
        course.pin_init(init)
        course.open(radio=False)
        course.run(play, control or Control())
        scores, labels = score(
            dataset, devices.points, course.server.centroids, start.scale, claimed
        )
        summary = course.finish(scores)
        if claimed:
            return load_run(claimed.path)
    experiment = Experiment(msgspec.to_builtins(course.settings))
    rounds = as_columns(COLUMNS, course.rows)
    return Run(experiment, start.features, course.centroids, rounds, summary, labels, None)
