"""From an experiment to the job that it names, with its points at hand."""

import functools

from airmeans.experiment.datasets import load_dataset, no_points
from common.arrays import Floats
from common.data.dataset import Dataset
from common.jobs.job import JOBS, Job
from common.reading import read_centroids
from common.settings.experiment import Settings


def dataset_for(settings: Settings, kind: type[Job] | None = None) -> Dataset:
    kind = kind or JOBS[settings.job].value
    is_named = settings.data.file or settings.data.builtin
    is_used = kind.data == "needed" or (kind.data == "optional" and is_named)
    return load_dataset(settings) if is_used else no_points(settings)


def job_for(settings: Settings, dataset: Dataset | None, init: Floats | None = None) -> Job:
    @functools.cache
    def init_for(features: tuple[str, ...]) -> Floats | None:
        is_in_file = init is None and settings.init
        return read_centroids(str(settings.init), features)[1] if is_in_file else init

    return JOBS[settings.job].value(settings, dataset, init_for)
