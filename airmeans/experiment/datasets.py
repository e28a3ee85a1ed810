"""From an experiment to the points that it names."""

import numpy as np

from common.data.dataset import Dataset, numbered_names
from common.data.scenarios import builtin_dataset
from common.data.sharing import DEFAULT_DEVICES, shared_out
from common.errors import InputError
from common.reading import read_dataset
from common.settings.experiment import Settings


def load_dataset(settings: Settings) -> Dataset:
    data = settings.data
    if data.builtin:
        return shared_out(builtin_dataset(data.builtin, settings.seed), settings)
    if data.file is None:
        raise InputError(
            "The experiment names no data.",
            "Give a file with --data (data.file), or a built-in experiment: mall or bench.",
        )
    return shared_out(read_dataset(data), settings)


def no_points(settings: Settings) -> Dataset:
    """Devices that hold no data: those that the experiment names or counts, or else its data."""
    data, none = settings.data, np.zeros(0, np.int64)
    names = tuple(settings.nodes) or numbered_names(data.devices or DEFAULT_DEVICES)
    if not (settings.nodes or data.devices) and (data.builtin or data.file):
        names = load_dataset(settings).device_names
    return Dataset(np.zeros((0, 0)), (), none, names, none)
