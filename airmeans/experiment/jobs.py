"""From an experiment to the points and the job that it names."""

import functools

from common.arrays import Floats
from common.data.dataset import Dataset, numbered_names
from common.data.scenarios import builtin_dataset
from common.data.sharing import default_devices, shared_out
from common.errors import InputError, log
from common.jobs.job import JOBS, Job
from common.reading import read_centroids, read_dataset, read_test_set
from common.settings.experiment import LEARN, Settings


def load_dataset(settings: Settings) -> Dataset:
    data = settings.data
    if data.builtin:
        return shared_out(builtin_dataset(data.builtin, settings.seed), settings)
    if data.file is None:
        raise InputError(
            "The experiment names no data.",
            "Give a file with --data (data.file), or a built-in experiment: mall, bench or digits.",
        )
    return shared_out(read_dataset(data), settings)


def no_points(settings: Settings) -> Dataset:
    """Devices that hold no data: those that the experiment names or counts, or else its data."""
    data = settings.data
    named = tuple(settings.nodes) if data.devices_per_node == 1 else ()
    names = named or numbered_names(data.devices or default_devices(settings))
    if not (named or data.devices) and (data.builtin or data.file):
        names = load_dataset(settings).device_names
    return Dataset.empty((), names)


def dataset_for(settings: Settings, kind: type[Job] | None = None) -> Dataset:
    kind = kind or JOBS[settings.job].value
    is_named = settings.data.file or settings.data.builtin
    if kind.data == "needed" or (kind.data == "optional" and is_named):
        return load_dataset(settings)
    if kind.data == "optional":
        log.info("The experiment names no data, so the nodes hold no points.")
    return no_points(settings)


def job_for(
    settings: Settings,
    dataset: Dataset | None,
    init: Floats | None = None,
    test: Dataset | None = None,
) -> Job:
    @functools.cache
    def init_for(features: tuple[str, ...]) -> Floats | None:
        is_in_file = init is None and settings.init
        return read_centroids(str(settings.init), features)[1] if is_in_file else init

    job = JOBS[settings.job].value(settings, dataset, init_for)
    if settings.job == LEARN and (test or not job.test):
        builtin = settings.data.builtin and builtin_dataset(settings.data.builtin, settings.seed)
        job.test = test or read_test_set(settings.data) or (builtin.test if builtin else None)
    return job
