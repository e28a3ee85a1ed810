"""The points in a data file, or in a folder of them."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any, cast

import msgspec
import numpy as np

from common.arrays import Floats, Texts
from common.data.dataset import BY_FILE, Dataset
from common.errors import InputError, log
from common.reading.account import MOST_KEPT
from common.reading.devices import device_column, device_files, devices_of
from common.reading.features import choose_features, pass_over_columns
from common.reading.formats import read_table
from common.reading.names import name_key, trimmed
from common.reading.no_reading import no_reading_doubts
from common.reading.table import ReadRequest, Table, check_limits
from common.reading.text.cells import is_missing
from common.settings.experiment import Data
from common.wording import label_of, listed, quoted

Reader = Callable[[Path, ReadRequest], Table]
_CACHED_VALUES = 2**15  # turning columns into rows is fastest in blocks


def read_dataset(data: Data, *, need_devices: bool = True, read: Reader = read_table) -> Dataset:
    """Read `data.file`. A node passes `need_devices=False`: it may hold no points at all.

    `device_names` is empty unless a column or a folder's files name the devices.
    """
    if data.file is None:
        raise InputError("No data file is named.", "Name one with --data.")
    path = Path(data.file)
    label, is_folder = label_of(path), os.path.isdir(path)
    by_file = is_folder and data.device_column is None and data.devices is None
    need_labels = bool(data.device_column) or (data.devices is None and not by_file)
    request = ReadRequest(data, need_labels, is_node=not need_devices)
    tables, rows, values = {}, 0, 0
    for name, file in (device_files(path, request) if is_folder else {"": path}).items():
        tables[name] = table = read(file, request)
        rows += table.row_count
        values += table.row_count * sum(column.values is not None for column in table.columns)
        check_limits(label, rows=rows, values=values)
    dataset = dataset_of(tables, label, request, by_file)
    return replace(dataset, test=read_test_set(data)) if need_devices else dataset


def read_test_set(data: Data) -> Dataset | None:
    own = {"file": data.test_file, "test_file": None, "device_column": None, "devices": 1}
    return read_dataset(msgspec.structs.replace(data, **own)) if data.test_file else None


def dataset_of(named: dict[str, Table], label: str, request: ReadRequest, by_file: bool) -> Dataset:
    """With `by_file`, each table is the device that its key names."""
    # A file with no rows has no say in the columns, unless all are so.
    tables = [table for table in named.values() if table.row_count]
    if not (tables or request.is_node):
        raise InputError(f"{label} has no rows of data.", "Check that it is the right file.")
    if not (tables := tables or [table for table in named.values() if table.columns][:1]):
        return Dataset.empty(request.options.columns or (), ())
    for table in tables:
        if name := request.options.label_column:
            table.classes = table.require(name, "Name the classes' column with data.label_column.")
        table.owner = device_column(table, request)
    features, first = choose_features(tables, request, label), tables[0]
    source = "" if first.has_header else " (no header)"
    source += f"; devices from {quoted(first.owner.name)}" if first.owner else ""
    if unused := pass_over_columns(tables, request):
        source += f"; not used: {unused}"
    log.info("%s: features %s%s.", label, listed(features), source)
    used, total = _keep_whole_rows(tables, label, request)
    for doubt in islice(no_reading_doubts(tables), MOST_KEPT):
        request.ledger.doubt(doubt)
    points, device, names = _points(tables, used), np.zeros(used, np.int64), tuple[str, ...]()
    if by_file:
        sizes = [np.count_nonzero(table.kept) for table in named.values()]
        device, names = np.repeat(np.arange(len(named)), sizes), tuple(named)
    elif all(table.owner for table in tables):
        device, names = devices_of(tables, label, request)
    rows = np.flatnonzero(np.concatenate([[False], *(table.kept for table in tables)]))
    labels = np.concatenate([_classes(table) for table in tables]) if first.classes else None
    account = request.ledger.tell(used)
    split = BY_FILE if by_file else name_key(first.owner.name) if first.owner else ""
    return Dataset(
        points, features, device, names, rows, total - used, account, labels, None, split
    )


def _classes(table: Table) -> Texts:
    codes, names = cast(Any, table.classes).labels
    for code in (code for code, name in enumerate(names) if is_missing(name)):
        for row in np.flatnonzero((codes == code) & table.kept)[:1]:
            raise InputError(f"{table.place(row)}: the label is missing.", "Delete the row.")
    return np.asarray(np.array([class_name(name) for name in names], str)[codes[table.kept]])


def class_name(text: str) -> str:
    """A label of 3.0 is the class 3."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", trimmed(text))


def _keep_whole_rows(tables: list[Table], label: str, request: ReadRequest) -> tuple[int, int]:
    """Pass over the rows that lack a feature. Returns how many are kept, and of how many."""
    for table in tables:
        table.kept = ~reduce(np.logical_or, (np.isnan(table.numbers(c)) for c in table.features))
    used, total = sum(int(t.kept.sum()) for t in tables), sum(t.row_count for t in tables)
    gaps = total - np.sum([[column.number_count for column in t.features] for t in tables], axis=0)
    worst = f"column {quoted(tables[0].features[gaps.argmax()].name)} is empty in {gaps.max():,}"
    if not (used or request.is_node):
        cause = f"{label}: each of the {total:,} rows lacks a feature; {worst}."
        raise InputError(cause, "Choose other columns with --columns.")
    cure = "; to keep more, choose other columns with --columns" if 2 * used <= total else ""
    why = f"a feature is missing ({worst} of {total:,} rows{cure})"
    for table in tables:
        if len(lost := np.flatnonzero(~table.kept)):
            request.ledger.pass_over("row", why, table.place(lost[0]), True, len(lost))
    return used, total


def _points(tables: list[Table], count: int) -> Floats:
    points, stop = np.empty((count, len(tables[0].features))), 0
    step = max(64, _CACHED_VALUES // points.shape[1])
    for table in tables:
        for rows in (slice(start, start + step) for start in range(0, table.row_count, step)):
            block = np.array([np.asarray(column.values)[rows] for column in table.features]).T
            start, stop = stop, stop + int(np.count_nonzero(kept := table.kept[rows]))
            points[start:stop] = block if stop - start == len(block) else block[kept]
        for column in table.features:
            column.values = None  # frees it
    return points
