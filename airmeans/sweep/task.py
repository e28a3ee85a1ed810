"""One run on a worker. It takes bytes and returns bytes, and reads no file."""

import logging
import threading
from typing import Any

import msgspec
import numpy as np

from airmeans import __version__
from airmeans.analysis.comparison import compared
from airmeans.experiment.datasets import load_dataset
from airmeans.simulator.run import run_simulation
from common.data.dataset import Account, Dataset
from common.data.sharing import shared_out
from common.errors import InputError, PeerError, PluginError
from common.kmeans.schemes import SCHEMES
from common.plugins.loading import load_plugins
from common.plugins.registry import Need
from common.settings.experiment import Settings

FORMAT_VERSION = 1
_MAX_CURVE_POINTS = 1000


class RunOrder(msgspec.Struct, frozen=True):
    settings: Settings
    init: list[list[float]] | None
    scheme: Need


class Result(msgspec.Struct, frozen=True):
    """What a sweep keeps of a run. docs/sweeps.md describes it."""

    format_version: int
    summary: dict[str, Any]
    centroids: list[list[float]]
    round: list[int]
    inertia: list[float]
    loss: list[float]
    warnings: list[str]


def pack_dataset(dataset: Dataset) -> bytes:
    arrays = (dataset.points.astype("<f8").tobytes(), dataset.device.astype("<i8").tobytes())
    names = (dataset.features, dataset.device_names)
    return msgspec.msgpack.encode((*arrays, *names, dataset.skipped_rows, dataset.account))


def _unpack_dataset(packed: bytes) -> Dataset:
    points, device, features, device_names, skipped_rows, account = msgspec.msgpack.decode(
        packed, type=tuple[bytes, bytes, tuple[str, ...], tuple[str, ...], int, Account]
    )
    table = np.frombuffer(points, "<f8").reshape(-1, len(features)).astype(np.float64)
    owners, rows = np.frombuffer(device, "<i8").astype(np.int64), np.arange(1, len(table) + 1)
    return Dataset(table, features, owners, device_names, rows, skipped_rows, account)


def run_order(sender_release: str, packed_order: bytes, packed_dataset: bytes | None) -> bytes:
    """The `Result` as JSON. Without a dataset, the settings name a built-in one."""
    if sender_release != __version__:
        raise PeerError(f"A worker has airmeans {__version__}, and this is {sender_release}.")
    order = msgspec.msgpack.decode(packed_order, type=RunOrder)
    settings, init = order.settings, None if order.init is None else np.array(order.init)
    load_plugins()
    try:
        SCHEMES.matching(order.scheme)
    except InputError as error:
        raise PeerError(f"A worker says: {str(error).splitlines()[0]}") from None
    log, warnings = logging.getLogger("airmeans"), _WarningsOfThisThread()
    log.addHandler(warnings)
    try:
        if packed_dataset is None:
            dataset = load_dataset(settings)
        else:
            dataset = shared_out(_unpack_dataset(packed_dataset), settings)
        run = run_simulation(settings, dataset=dataset, init=init)
        summary = run.summary | compared(run, dataset)
    except PluginError as error:  # only its text comes back
        raise InputError(f"{error} {error.trace}".strip()) from None
    finally:
        log.removeHandler(warnings)
    kept = np.unique(np.linspace(0, len(run.rounds["round"]) - 1, _MAX_CURVE_POINTS).round())
    round, inertia, loss = (
        run.rounds[name][kept.astype(int)] for name in ("round", "inertia", "loss")
    )
    result = Result(
        FORMAT_VERSION,
        summary,
        run.centroids.tolist(),
        round.astype(int).tolist(),
        inertia.tolist(),
        loss.tolist(),
        warnings.messages,
    )
    return msgspec.json.encode(result)


class _WarningsOfThisThread(logging.Handler):
    """A worker may have several runs going, and nobody reads its terminal."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append(record.getMessage())
