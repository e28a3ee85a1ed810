"""The points that a node holds: from its file, or its share of a built-in data set."""

import dataclasses

import msgspec

from common.data.dataset import Dataset
from common.data.scenarios import builtin_dataset
from common.data.sharing import shared_out, with_features
from common.errors import InputError
from common.reading import read_dataset
from common.settings.experiment import Data, Settings


class OwnData:
    def __init__(self, name: str, data: Data) -> None:
        self._name, self._data = name, data
        self._read = self._from_file(data) if data.file else None

    @property
    def features(self) -> tuple[str, ...]:
        return self._read.features if self._read else ()

    def for_run(self, settings: Settings, features: tuple[str, ...]) -> Dataset:
        """The points, with the run's features in the run's order."""
        if not features or (self._read and not self._read.features):  # a link test needs no data
            return Dataset.empty(features, (self._name,))
        if self._read is None:
            return with_features(self._builtin(settings), features)
        if len(features) < len(self._read.features):
            # Rows that lacked only an unused column count again.
            narrower = msgspec.structs.replace(self._data, columns=features)
            return with_features(self._from_file(narrower), features)
        return with_features(self._read, features)

    def _from_file(self, data: Data) -> Dataset:
        dataset = read_dataset(data, need_devices=False)
        if self._name in dataset.device_names and len(dataset.device_names) > 1:
            return dataset.share_of(self._name)
        others = set(dataset.device_names) - {self._name}
        if len(others) > 1 or (others and data.device_column):
            raise InputError(
                f"{data.file} has no rows of the device {self._name!r}.",
                f"Choose --name among {', '.join(dataset.device_names[:10])}.",
            )
        return dataclasses.replace(dataset, device_names=(self._name,))

    def _builtin(self, settings: Settings) -> Dataset:
        if settings.data.builtin is None:
            raise InputError("This node has no data.", "Give it a file with --data.")
        dataset = shared_out(builtin_dataset(settings.data.builtin, settings.seed), settings)
        if self._name not in dataset.device_names:
            raise InputError(
                f"The built-in data has no device {self._name!r}.",
                f"Choose --name among {', '.join(dataset.device_names[:10])}, or give --data.",
            )
        return dataset.share_of(self._name)
