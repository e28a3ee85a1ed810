"""Which device holds which rows, which node stands for it, and which columns count."""

import math
from dataclasses import replace

import numpy as np

from common.data.dataset import Dataset
from common.errors import InputError, log
from common.limits import MAX_DEVICES
from common.settings.experiment import Settings

DEFAULT_NODES = 5


def default_devices(settings: Settings) -> int:
    """As many as the nodes can stand for."""
    nodes = len(settings.nodes) or DEFAULT_NODES
    return min(nodes * settings.data.devices_per_node, MAX_DEVICES)


def devices_by_node(settings: Settings, devices: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """In their order, and as evenly as can be."""
    if (most := settings.data.devices_per_node) == 1:
        return {name: (name,) for name in devices}
    needed = math.ceil(len(devices) / most)
    nodes = tuple(settings.nodes)[: len(devices)] or tuple(f"n{n + 1}" for n in range(needed))
    if len(nodes) < needed:
        raise InputError(
            f"There are {len(devices)} devices, but {len(nodes)} nodes of at most {most} each.",
            f"Set data.devices_per_node to {math.ceil(len(devices) / len(nodes))}, or add nodes.",
        )
    ends = [len(devices) * n // max(len(nodes), 1) for n in range(len(nodes) + 1)]
    return {name: devices[ends[n] : ends[n + 1]] for n, name in enumerate(nodes)}


def shared_out(dataset: Dataset, settings: Settings) -> Dataset:
    """Keep the data's own devices, unless the experiment asks for a number or names of others."""
    if settings.data.columns and not settings.data.file:
        dataset = with_features(dataset, settings.data.columns)
    named = tuple(settings.nodes) if settings.data.devices_per_node == 1 else ()
    count = settings.data.devices
    if len(dataset.device_names) > MAX_DEVICES:
        raise InputError(
            f"The data names {len(dataset.device_names)} devices; the limit is {MAX_DEVICES}.",
            "Choose another device column, or deal the rows out with --devices.",
        )
    if named and count not in (None, len(named)):
        raise InputError(
            f"data.devices is {count}, but nodes names {len(named)}.",
            "Make them agree, or leave one out.",
        )
    if named:
        strangers = [name for name in dataset.device_names if name not in settings.nodes]
        if dataset.device_names and not strangers:
            place = np.array([named.index(name) for name in dataset.device_names])
            return replace(dataset, device=place[dataset.device], device_names=named)
        if settings.data.device_column:
            raise InputError(
                f"The data has the device {strangers[0]!r}, which nodes does not name.",
                "Add it to nodes, or leave data.device_column out to deal the rows to the nodes.",
            )
        log.info("The rows are dealt at random to the %d named nodes.", len(named))
        return replace(_dealt(dataset, len(named), settings), device_names=named)
    if count is None and dataset.device_names:
        if settings.data.split != "random":
            log.warning("The data names its own devices, so data.split needs --devices.")
        return dataset
    if count is None:
        log.info(
            "The rows are dealt at random to %d devices. "
            "Choose otherwise with --device-column or --devices.",
            default_devices(settings),
        )
    return _dealt(dataset, count or default_devices(settings), settings)


def _dealt(dataset: Dataset, devices: int, settings: Settings) -> Dataset:
    if settings.data.split == "random":
        return dataset.dealt(devices, settings.seed)
    if dataset.labels is None:
        raise InputError("data.split is dirichlet, which goes by label.", "Set data.label_column.")
    return dataset.dealt_by_label(devices, settings.seed, settings.data.alpha)


def with_features(dataset: Dataset, features: tuple[str, ...]) -> Dataset:
    """Pick and order the features by name."""
    points = dataset.points.take(feature_places(dataset.features, features), axis=1)
    return replace(dataset, points=points, features=features)


def feature_places(columns: tuple[str, ...], wanted: tuple[str, ...]) -> list[int]:
    """Where each wanted name stands among the columns, in any letter case."""
    exact = {name: index for index, name in enumerate(columns)}
    folded = {name.casefold(): index for name, index in exact.items()}
    places = [exact.get(name, folded.get(name.casefold(), -1)) for name in wanted]
    if -1 in places:
        raise InputError(
            f"There is no column {wanted[places.index(-1)]!r}.",
            f"The columns are {', '.join(columns)}.",
        )
    return places
