"""The points that a node holds: from its file, or its share of a built-in data set."""

import dataclasses

import msgspec

from common.data.dataset import Dataset
from common.data.scenarios import builtin_dataset
from common.data.sharing import devices_by_node, shared_out, with_features
from common.errors import InputError
from common.reading import read_dataset
from common.reading.names import trimmed
from common.settings.experiment import Data, Settings


class OwnData:
    def __init__(self, name: str, data: Data, devices: tuple[str, ...] = ()) -> None:
        """`devices` are those that it stands for, if its owner lists them."""
        self._name, self._data, self._devices = name, data, tuple(dict.fromkeys(devices))
        self._read = self._from_file(data) if data.file else None

    @property
    def features(self) -> tuple[str, ...]:
        return self._read.features if self._read else ()

    def for_run(self, settings: Settings, features: tuple[str, ...]) -> Dataset:
        """The points, with the run's features in the run's order."""
        if not features or (self._read and not self._read.features):  # a link test needs no data
            return Dataset.empty(features, self._devices_without_points(settings))
        if self._read is None:
            return with_features(self._builtin(settings), features)
        label_column = self._data.label_column or settings.data.label_column
        if len(features) < len(self._read.features) or label_column != self._data.label_column:
            # Rows that lacked only an unused column count again.
            narrower = msgspec.structs.replace(
                self._data, columns=features, label_column=label_column
            )
            return with_features(self._from_file(narrower), features)
        return with_features(self._read, features)

    def _devices_without_points(self, settings: Settings) -> tuple[str, ...]:
        if self._devices or self._read:
            return self._read.device_names if self._read else self._devices
        count = max(self._data.devices_per_node, settings.data.devices_per_node)
        return tuple(f"{self._name[:190]}/{n + 1}" for n in range(count) if count > 1) or (
            self._name,
        )

    def _from_file(self, data: Data) -> Dataset:
        dataset = read_dataset(data, need_devices=False)
        names, most = dataset.device_names, data.devices_per_node
        if self._devices:
            share = dataset.share_of(*map(trimmed, self._devices))  # as the reader gives names
            if len(share.points) or not len(dataset.points):
                return dataclasses.replace(share, device_names=self._devices)
            cure = "Check those names, and --device-column."
            raise InputError(f"{data.file} has no rows of any of the node's `devices`.", cure)
        if most > 1 and 0 < len(names) <= most:
            return dataset
        if self._name in names and len(names) > 1:
            return dataset.share_of(self._name)
        others = set(names) - {self._name}
        if len(others) > 1 or (others and data.device_column):
            raise InputError(
                f"{data.file} has no rows of the device {self._name!r}.",
                f"Choose --name among {', '.join(names[:10])}; or stand for all its devices, "
                f"with --set data.devices_per_node={len(names)}.",
            )
        return dataclasses.replace(dataset, device_names=(self._name,))

    def _builtin(self, settings: Settings) -> Dataset:
        if settings.data.builtin is None:
            raise InputError("This node has no data.", "Give it a file with --data.")
        dataset = shared_out(builtin_dataset(settings.data.builtin, settings.seed), settings)
        nodes = devices_by_node(settings, dataset.device_names)
        if not (self._devices or self._name in nodes):
            raise InputError(
                f"The built-in data has no device {self._name!r}.",
                f"Choose --name among {', '.join(list(nodes)[:10])}, or give --data.",
            )
        return dataset.share_of(*self._devices or nodes[self._name])
