"""The two tables that give a clustering: its centroids, and each row's cluster."""

from collections.abc import Iterator, Sequence

from common.arrays import Floats, Ints
from common.data.dataset import Dataset
from common.wording import spreadsheet_text

_ROWS_AT_ONCE = 100_000


def centroid_rows(features: tuple[str, ...], centroids: Floats) -> list[Sequence[object]]:
    return [[spreadsheet_text(name) for name in features], *centroids.tolist()]


def label_rows(dataset: Dataset, labels: Ints) -> Iterator[Sequence[object]]:
    names = [spreadsheet_text(name) for name in dataset.device_names]
    yield "row", "device", "cluster"
    for first in range(0, len(labels), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        devices = [names[index] for index in dataset.device[part].tolist()]
        yield from zip(dataset.rows[part].tolist(), devices, labels[part].tolist(), strict=True)
