"""From an experiment to the points and first centroids that it names."""

import contextlib
from collections.abc import Iterator

import numpy as np

from common.data.dataset import Dataset, numbered_names
from common.data.scenarios import builtin_dataset
from common.data.sharing import DEFAULT_DEVICES, shared_out
from common.errors import InputError, log
from common.reading import read_dataset
from common.settings.experiment import Settings
from edge_server.store.checkpoint import DATA_DIGEST, NODE_DIGEST, Checkpoint, under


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


def no_points(settings: Settings, names: tuple[str, ...] = ()) -> Dataset:
    """Devices that hold no data: these, or those that the experiment names or counts."""
    names = (
        names or tuple(settings.nodes) or numbered_names(settings.data.devices or DEFAULT_DEVICES)
    )
    none = np.zeros(0, np.int64)
    return Dataset(np.zeros((0, 0)), (), none, names, none)


def made_from(checkpoint: Checkpoint, dataset: Dataset) -> bool:
    """Whether this is the very data that a run was made from."""
    if DATA_DIGEST in checkpoint.digests:
        return checkpoint.digests[DATA_DIGEST] == dataset.digest()
    digests = {name: dataset.share_of(name).digest() for name in dataset.device_names}
    if checkpoint.settings.privacy.epsilon:  # private nodes tell none
        digests = dict.fromkeys(digests, "")
    return under(NODE_DIGEST, checkpoint.digests) == digests


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For work whose notices the user has had, or will have, from the run itself."""
    was_disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was_disabled
