"""From an experiment to the points and first centroids that it names."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from airmeans.resolution import resolved as resolved
from common import limits
from common.arrays import Floats
from common.dataset import Dataset
from common.errors import InputError
from common.experiment import Settings
from common.reading import read_centroids, read_dataset
from common.scenarios import builtin_dataset
from common.sharing import shared_out
from edge_server.checkpoint import DATA_DIGEST, NODE_DIGEST, Checkpoint

log = logging.getLogger("airmeans")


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


def load_init(settings: Settings, features: tuple[str, ...]) -> Floats | None:
    return read_centroids(settings.init, features)[1] if settings.init else None


def dataset_from_arrays(
    settings: Settings, points: ArrayLike, devices: ArrayLike | None
) -> Dataset:
    """`points` may be a data frame, whose column names become the features."""
    values = as_matrix(points, "points")
    names = getattr(points, "columns", None)
    features = (
        tuple(f"x{i}" for i in range(values.shape[1])) if names is None else tuple(map(str, names))
    )
    rows = np.arange(1, len(values) + 1)
    dataset = Dataset(values, features, np.zeros(len(values), np.int64), (), rows)
    if devices is not None:
        owners = np.asarray(devices).astype(str)
        if owners.shape != (len(values),):
            raise InputError(
                f"devices has shape {owners.shape}, but there are {len(values)} points.",
                "Give one device name for each point.",
            )
        unique, device = np.unique(owners, return_inverse=True)
        dataset = replace(dataset, device=device, device_names=tuple(unique.tolist()))
    return shared_out(dataset, settings)


def as_matrix(values: ArrayLike, name: str) -> Floats:
    try:
        matrix = np.ascontiguousarray(np.asarray(values).astype(np.float64, casting="same_kind"))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is not a table of real numbers.", "Pass numeric columns only."
        ) from None
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(
            f"{name} has shape {matrix.shape}.", "Pass two axes, with at least one row and column."
        )
    bad = np.argwhere(~(np.abs(matrix) <= limits.MAX_MAGNITUDE))
    if len(bad):
        row, column = bad[0]
        raise InputError(
            f"{name}[{row}, {column}] is {matrix[row, column]}.",
            f"Values must be finite and within ±{limits.MAX_MAGNITUDE:g}: drop or rescale it.",
        )
    return matrix


def made_from(checkpoint: Checkpoint, dataset: Dataset) -> bool:
    """Whether this is the very data that a run was made from."""
    if DATA_DIGEST in checkpoint.digests:
        return checkpoint.digests[DATA_DIGEST] == dataset.digest()
    nodes = {
        key: digest for key, digest in checkpoint.digests.items() if key.startswith(NODE_DIGEST)
    }
    return nodes == {NODE_DIGEST + n: dataset.share_of(n).digest() for n in dataset.device_names}


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For work whose notices the user has had, or will have, from the run itself."""
    was_disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was_disabled
