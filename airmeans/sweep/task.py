"""One run of a sweep. On a worker, it takes bytes and returns bytes, and reads no file."""

import logging
import threading
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from airmeans import __version__
from airmeans.analysis.baselines import add_baselines
from airmeans.lab.runs import run_job
from airmeans.results.run import Run
from common.arrays import Floats
from common.data.dataset import Dataset
from common.data.sharing import shared_out
from common.errors import InputError, PeerError, PluginError, logging_to
from common.plugins.loading import load_plugins
from common.plugins.registry import REGISTRIES, Need
from common.settings.experiment import Settings
from common.wording import quietly

FORMAT_VERSION = 2
_MAX_CURVE_POINTS = 1000


class RunOrder(msgspec.Struct, frozen=True):
    settings: Settings
    init: list[list[float]] | None
    needs: tuple[Need, ...]


class Result(msgspec.Struct, frozen=True):
    """What a sweep keeps of a run. docs/sweeps.md describes it."""

    format_version: int
    summary: dict[str, Any]
    centroids: list[list[float]]
    round: list[int]
    inertia: list[float | None]
    loss: list[float | None]
    warnings: list[str]
    metrics: dict[str, list[float | None]] = {}

    def curve(self, name: str) -> Floats:
        """By `round`; NaN where it has no value."""
        values = (self.metrics or {"inertia": self.inertia, "loss": self.loss}).get(name)
        return np.array(values or [None] * len(self.round), dtype=float)


def pack_dataset(dataset: Dataset) -> bytes:
    arrays = (dataset.points.astype("<f8").tobytes(), dataset.device.astype("<i8").tobytes())
    names = (dataset.features, dataset.device_names)
    labels = None if dataset.labels is None else dataset.labels.tolist()
    rest = (
        dataset.skipped_rows,
        dataset.account,
        labels,
        dataset.test and pack_dataset(dataset.test),
    )
    return msgspec.msgpack.encode((*arrays, *names, *rest))


def _unpack_dataset(packed: bytes) -> Dataset:
    points, device, features, device_names, skipped_rows, account, labels, test = (
        msgspec.msgpack.decode(packed)
    )
    table = np.frombuffer(points, "<f8").reshape(-1, len(features)).astype(np.float64)
    owners, rows = np.frombuffer(device, "<i8").astype(np.int64), np.arange(1, len(table) + 1)
    rest = skipped_rows, account, labels and np.array(labels), test and _unpack_dataset(test)
    return Dataset(table, tuple(features), owners, tuple(device_names), rows, *rest)


def run_order(sender_release: str, packed_order: bytes, packed_dataset: bytes | None) -> bytes:
    """The `Result` as JSON. Without a dataset, the settings name a built-in one."""
    if sender_release != __version__:
        raise PeerError(f"A worker has airmeans {__version__}, and this is {sender_release}.")
    order = msgspec.msgpack.decode(packed_order, type=RunOrder)
    settings, init = order.settings, None if order.init is None else np.array(order.init)
    load_plugins()
    try:
        for need in order.needs:
            REGISTRIES[need.kind].matching(need)
    except InputError as error:
        raise PeerError(f"A worker says: {str(error).splitlines()[0]}") from None
    dataset = shared_out(_unpack_dataset(packed_dataset), settings) if packed_dataset else None
    return result_of(lambda: run_job(settings, dataset=dataset, init=init))


def result_of(make_run: Callable[[], Run]) -> bytes:
    warnings, thread = list[str](), threading.get_ident()

    def keep(record: logging.LogRecord) -> None:
        if record.thread == thread:  # a worker may have several runs going, and no terminal
            warnings.append(record.getMessage())

    try:
        with logging_to(keep, logging.WARNING):
            run = make_run()
        if run._dataset:
            with quietly():  # the table shows which runs are far off
                add_baselines(run, run._dataset)
    except PluginError as error:  # only its text comes back
        raise InputError(f"{error} {error.trace}".strip()) from None
    metrics, kept = run.summary.get("metrics", ()), np.zeros(len(run.rounds["round"]), bool)
    for name in ("round", *metrics):  # a metric may be logged in few rounds
        if len(known := np.flatnonzero(np.isfinite(run.rounds[name]))):
            spaced = np.linspace(0, len(known) - 1, _MAX_CURVE_POINTS).round().astype(int)
            kept[known[spaced]] = True
    curves = {name: values[kept].tolist() for name, values in run.rounds.items()}
    own = {name: curves.pop(name) for name in metrics}
    by_round = list(map(int, curves["round"])), curves.get("inertia", []), curves.get("loss", [])
    found = run.summary, run.centroids.tolist(), *by_round, warnings, own
    return msgspec.json.encode(Result(FORMAT_VERSION, *found))
