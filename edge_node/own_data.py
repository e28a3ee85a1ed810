"""The points that a node holds: from its file, or its share of a built-in data set."""

import dataclasses
import functools

from msgspec.structs import replace

from common.data.dataset import BY_FILE, Dataset
from common.data.scenarios import builtin_dataset
from common.data.sharing import devices_by_node, feature_places, shared_out, with_features
from common.errors import InputError, log
from common.reading import read_dataset
from common.reading.formats import read_table
from common.reading.names import DEVICE_COLUMN, trimmed
from common.settings.experiment import Data, Settings
from common.wording import listed
from edge_node.ledger import NotAllowed
from edge_node.private_table import read_private_table


class OwnData:
    def __init__(
        self, name: str, data: Data, devices: tuple[str, ...] = (), *, may_guess: bool = True
    ) -> None:
        """`devices` are those that it stands for, if its owner lists them."""
        self._name, self._data, self._devices = name, data, tuple(dict.fromkeys(devices))
        self._read = self._from_file(data) if data.file and may_guess else None
        self._in_private = functools.lru_cache(1)(lambda data: self._from_file(data, True))
        self.features = self._read.features if self._read else ()

    def for_run(self, settings: Settings, features: tuple[str, ...]) -> Dataset:
        """The points, with the run's features in the run's order."""
        own, dataset = self._data, self._read
        if features and not own.file:
            return with_features(self._builtin(settings), features)
        if features and settings.privacy.epsilon:
            columns = own.columns or features
            dataset = self._in_private(replace(own, columns=columns, label_column=None))
            named = dataclasses.replace(dataset, features=columns)
            return named if columns == features else with_features(named, features)
        if not (features and dataset and dataset.features):  # a link test needs no data
            return Dataset.empty(features, self._devices_without_points(settings))
        label_column = own.label_column or settings.data.label_column
        feature_places(dataset.features, features)  # refuses a column that the owner has left out
        if len(features) < len(dataset.features) or label_column != own.label_column:
            # Rows that lacked only an unused column count again.
            dataset = self._from_file(replace(own, columns=features, label_column=label_column))
        return with_features(dataset, features)

    def _devices_without_points(self, settings: Settings) -> tuple[str, ...]:
        if self._devices or self._read:
            return self._read.device_names if self._read else self._devices
        count = max(self._data.devices_per_node, settings.data.devices_per_node)
        numbered = tuple(f"{self._name[:190]}/{n + 1}" for n in range(count))
        return numbered if count > 1 else (self._name,)

    def _from_file(self, data: Data, is_private: bool = False) -> Dataset:
        read = read_private_table if is_private else read_table
        dataset = read_dataset(data, need_devices=False, read=read)
        names, most = dataset.device_names, data.devices_per_node
        # The names in a column, unlike those of files, change with a single row.
        must_choose = is_private and dataset.split not in ("", BY_FILE)
        if must_choose and most > 1 and not self._devices:
            cause = "A private node cannot take its devices' names from its rows."
            raise NotAllowed(cause, "List them in the node's `devices`.")
        if self._devices or must_choose or (self._name in names and len(names) > max(most, 1)):
            return self._share(dataset, self._devices or (self._name,), is_private)
        if most > 1 and 0 < len(names) <= most:
            return dataset
        others = set(names) - {self._name}
        if len(others) > 1 or (others and data.device_column):
            raise InputError(
                f"{data.file} has no rows of the device {self._name!r}.",
                f"Choose --name among {', '.join(names[:10])}; or stand for all its devices, "
                f"with --set data.devices_per_node={len(names)}.",
            )
        return dataclasses.replace(dataset, device_names=(self._name,), split="")

    def _share(self, dataset: Dataset, devices: tuple[str, ...], is_private: bool) -> Dataset:
        share = dataset.share_of(*map(trimmed, devices))  # as the reader gives names
        if len(dataset.points) and not len(share.points):
            cause = f"{self._data.file} has no rows of any of the devices {listed(devices)}."
            cure = "Check those names, and --device-column. --set data.devices=1 takes every row."
            if not is_private:
                raise InputError(cause, cure)
            log.warning("%s The node sends noise alone. %s", cause, cure)
        return dataclasses.replace(share, device_names=devices, split=dataset.split)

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
        share = dataset.share_of(*self._devices or nodes[self._name])
        return dataclasses.replace(share, split=DEVICE_COLUMN)
