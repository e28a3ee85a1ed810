"""The two tables that give a clustering: its centroids, and each row's cluster."""

from pathlib import Path

from common.arrays import Floats, Ints
from common.data.dataset import Dataset
from common.reading import read_centroids
from common.settings.experiment import Settings
from common.storage import csv_text, replacing, write_text
from common.wording import spreadsheet_text

_ROWS_AT_ONCE = 100_000


def write_centroids(path: Path, features: tuple[str, ...], centroids: Floats) -> None:
    write_text(path, csv_text([[spreadsheet_text(name) for name in features], *centroids.tolist()]))


def load_init(settings: Settings, features: tuple[str, ...]) -> Floats | None:
    return read_centroids(settings.init, features)[1] if settings.init else None


def write_labels(path: Path, dataset: Dataset, labels: Ints) -> None:
    names = [spreadsheet_text(name) for name in dataset.device_names]
    with replacing(path) as file:
        file.write(b"row,device,cluster\n")
        for first in range(0, len(labels), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            devices = [names[index] for index in dataset.device[part].tolist()]
            rows = zip(dataset.rows[part].tolist(), devices, labels[part].tolist(), strict=True)
            file.write(csv_text(rows).encode())
