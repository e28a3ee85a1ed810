"""A sweep's runs as orders. A worker takes bytes and returns bytes, and reads no file."""

import hashlib
import logging
import threading
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from airmeans import __version__
from airmeans.analysis.baselines import add_baselines
from airmeans.experiment.defaults import resolved
from airmeans.experiment.jobs import dataset_for, job_for
from airmeans.lab.runs import run_job
from airmeans.results.run import Run
from airmeans.sweep.grid import Grid, RunId, point_text
from common.arrays import Floats
from common.data.dataset import Dataset
from common.data.sharing import devices_by_node, shared_out
from common.errors import InputError, PeerError, PluginError, logging_to
from common.jobs.job import JOBS
from common.plugins.loading import load_plugins
from common.plugins.registry import REGISTRIES, Need
from common.reading import read_centroids, read_dataset
from common.settings.experiment import Data, Settings
from common.wording import quietly
from edge_server.link.preconditions import check_for_radios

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


class Orders:
    """Checks every point of a grid, and reads its files here."""

    def __init__(self, grid: Grid) -> None:
        self.datasets: dict[str, bytes] = {}  # packed, by digest
        self.digests: dict[str, str] = {}  # of what was read, by file
        self._read: dict[Data, tuple[Dataset, str]] = {}
        self._orders: list[tuple[RunOrder, str | None]] = []
        for place, point in enumerate(grid.points):
            try:
                settings = resolved(grid.settings_at(place))
                self._orders.append(self._prepare(settings, grid.fidelity_at(place)))
            except InputError as error:
                if not point:
                    raise
                raise InputError(f"With {point_text(point)}: {error}") from None
        self._read.clear()

    def order(self, run: RunId) -> RunOrder:
        order = self._orders[run[0]][0]
        return replace(order, settings=replace(order.settings, seed=run[1]))

    def packed(self, run: RunId) -> tuple[bytes, str | None]:
        """A run's order, and the key of its dataset unless that is built in."""
        return msgspec.msgpack.encode(self.order(run)), self._orders[run[0]][1]

    def _prepare(self, settings: Settings, fidelity: str) -> tuple[RunOrder, str | None]:
        if settings.data.file:
            as_read, dataset_key = self._read_once(settings.data)
            dataset = shared_out(as_read, settings)
        else:
            dataset, dataset_key = dataset_for(settings), None
        init = read_centroids(settings.init, dataset.features)[1] if settings.init else None
        if init is not None:
            self._note(str(settings.init), hashlib.sha256(init.tobytes()).hexdigest())
        (job := job_for(settings, dataset, init)).check()
        if fidelity == "testbed":
            check_for_radios(settings, len(devices_by_node(settings, dataset.device_names)))
        needs = JOBS[settings.job].need, *job.needs
        return RunOrder(settings, None if init is None else init.tolist(), needs), dataset_key

    def _read_once(self, data: Data) -> tuple[Dataset, str]:
        # The reader asks only whether the rows will be dealt out, not to how many devices.
        how = replace(data, devices=data.devices and 1, standardize=False, range=None)
        how = replace(how, devices_per_node=1, split="random", alpha=1.0)
        if how not in self._read:
            dataset = read_dataset(data)
            digest = dataset.digest()
            self._note(str(data.file), digest)
            if digest not in self.datasets:
                self.datasets[digest] = _pack_dataset(dataset)
            self._read[how] = dataset, digest
        return self._read[how]

    def _note(self, file: str, digest: str) -> None:
        """One file may be read in several ways."""
        chained = self.digests.get(file, "") + digest
        self.digests[file] = hashlib.sha256(chained.encode()).hexdigest()


def _pack_dataset(dataset: Dataset) -> bytes:
    arrays = (dataset.points.astype("<f8").tobytes(), dataset.device.astype("<i8").tobytes())
    names = (dataset.features, dataset.device_names)
    labels = None if dataset.labels is None else dataset.labels.tolist()
    rest = (
        dataset.skipped_rows,
        dataset.account,
        labels,
        dataset.test and _pack_dataset(dataset.test),
    )
    return msgspec.msgpack.encode((*arrays, *names, *rest))


def _unpack_dataset(packed: bytes) -> Dataset:
    points, device, features, device_names, skipped_rows, account, labels, test = (
        msgspec.msgpack.decode(packed)
    )
    table = np.frombuffer(points, "<f8").reshape(-1, len(features)).astype(np.float64)
    owners, rows = np.frombuffer(device, "<i8").astype(np.int64), np.arange(1, len(table) + 1)
    labels, test = labels and np.array(labels), test and _unpack_dataset(test)
    return Dataset(
        table,
        tuple(features),
        owners,
        tuple(device_names),
        rows,
        skipped_rows,
        account,
        labels,
        test,
    )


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
    result = Result(
        FORMAT_VERSION,
        run.summary,
        run.centroids.tolist(),
        round=list(map(int, curves["round"])),
        inertia=curves.get("inertia", []),
        loss=curves.get("loss", []),
        warnings=warnings,
        metrics=own,
    )
    return msgspec.json.encode(result)
