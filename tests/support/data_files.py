"""Small data files, and reading them back."""

import logging

import pytest

from common.errors import InputError
from common.reading import read_dataset
from common.settings.experiment import Data

HEADER = ["site", "x", "y"]
ROWS = [["Zürich", "1.5", "-2.25"], ["NA", "431000.25", "3"], ["no", "0.001", "4.5"]]
POINTS = [[1.5, -2.25], [431000.25, 3.0], [0.001, 4.5]]
OWNERS = ["Zürich", "NA", "no"]


def table_text(delimiter=",", mark=".", header=HEADER, cell="{}"):
    rows = [header, *ROWS] if header else ROWS
    return "".join(
        delimiter.join(cell.format(text.replace(".", mark)) for text in row) + "\n" for row in rows
    )


def saved(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, need_devices=True, **options):
    return read_dataset(Data(file=str(path), **options), need_devices=need_devices)


def owners(dataset):
    return [dataset.device_names[number] for number in dataset.device]


def refusal(action, *args, **options):
    """The message with which `action` refuses. It must give a cause and a cure."""
    with pytest.raises(InputError) as caught:
        action(*args, **options)
    cause, cure = str(caught.value).split("\n")
    assert cause.isprintable()
    assert cure.isprintable()
    return str(caught.value)


def warnings_of(caplog):
    return "\n".join(r.message for r in caplog.records if r.levelno == logging.WARNING)
