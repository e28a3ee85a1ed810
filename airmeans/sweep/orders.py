"""Check every point of a grid, and read its files here, since workers may not see them."""

import hashlib

import msgspec
from msgspec.structs import replace

from airmeans.experiment.defaults import resolved
from airmeans.experiment.jobs import dataset_for, job_for
from airmeans.sweep.grid import Grid, RunId, point_text
from airmeans.sweep.task import RunOrder, pack_dataset
from common.data.dataset import Dataset
from common.data.sharing import devices_by_node, shared_out
from common.errors import InputError
from common.jobs.job import JOBS
from common.reading import read_centroids, read_dataset
from common.settings.experiment import Data, Settings
from edge_server.link.preconditions import check_for_radios


class Orders:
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
                self.datasets[digest] = pack_dataset(dataset)
            self._read[how] = dataset, digest
        return self._read[how]

    def _note(self, file: str, digest: str) -> None:
        """One file may be read in several ways."""
        self.digests[file] = hashlib.sha256(
            (self.digests.get(file, "") + digest).encode()
        ).hexdigest()
