"""Check every point of a grid, and read its files here, since workers may not see them."""

import hashlib

import msgspec
from msgspec.structs import replace

from airmeans.experiment.datasets import load_dataset
from airmeans.experiment.defaults import resolved
from airmeans.simulator.devices import start_for
from airmeans.sweep.grid import Grid, RunId, point_text
from airmeans.sweep.task import RunOrder, pack_dataset
from common.data.dataset import Dataset
from common.data.sharing import shared_out
from common.errors import InputError
from common.kmeans.result_files import load_init
from common.kmeans.schemes import SCHEMES, new_scheme
from common.reading import read_dataset
from common.settings.experiment import Data, Settings


class Orders:
    def __init__(self, grid: Grid) -> None:
        self.datasets: dict[str, bytes] = {}  # packed, by digest
        self.digests: dict[str, str] = {}  # of what was read, by file
        self._read: dict[Data, tuple[Dataset, str]] = {}
        self._orders: list[tuple[RunOrder, str | None]] = []
        for place, point in enumerate(grid.points):
            try:
                self._orders.append(self._prepare(resolved(grid.settings_at(place))))
            except InputError as error:
                if not point:
                    raise
                raise InputError(f"With {point_text(point)}: {error}") from None
        self._read.clear()

    def packed(self, run: RunId) -> tuple[bytes, str | None]:
        """A run's order, and the key of its dataset unless that is built in."""
        place, seed = run
        order, dataset_key = self._orders[place]
        seeded = replace(order, settings=replace(order.settings, seed=seed))
        return msgspec.msgpack.encode(seeded), dataset_key

    def _prepare(self, settings: Settings) -> tuple[RunOrder, str | None]:
        if settings.data.file:
            as_read, dataset_key = self._read_once(settings.data)
            dataset = shared_out(as_read, settings)
        else:
            dataset, dataset_key = load_dataset(settings), None
        init = load_init(settings, dataset.features)
        if init is not None:
            self._note(str(settings.init), hashlib.sha256(init.tobytes()).hexdigest())
        new_scheme(settings, *start_for(settings, dataset, init).centroids.shape)
        return RunOrder(
            settings, None if init is None else init.tolist(), SCHEMES[settings.scheme].need
        ), dataset_key

    def _read_once(self, data: Data) -> tuple[Dataset, str]:
        # The reader asks only whether the rows will be dealt out, not to how many devices.
        how = replace(data, devices=data.devices and 1, standardize=False, range=None)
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
