"""The points in a data file, or in a folder of them."""

import os
from itertools import chain, islice
from pathlib import Path

import numpy as np

from common.arrays import Bools, Floats
from common.dataset import Dataset
from common.errors import InputError
from common.reading.account import MOST_KEPT, log
from common.reading.devices import device_column, device_files, devices_of
from common.reading.features import choose_features, pass_over_columns
from common.reading.formats import read_table
from common.reading.messages import label_of, listed, quoted
from common.reading.no_reading import no_reading_doubts
from common.reading.table import Column, Request, Table, check_limits
from common.settings.experiment import Data

_CACHED_VALUES = 2**15  # turning columns into rows is fastest in blocks


def read_dataset(data: Data, *, need_devices: bool = True) -> Dataset:
    """Read `data.file`. A node passes `need_devices=False`: it may hold no points at all.

    `device_names` is empty unless a column or a folder's files name the devices.
    """
    if data.file is None:
        raise InputError("No data file is named.", "Name one with --data.")
    path = Path(data.file)
    label, is_folder = label_of(path), os.path.isdir(path)
    by_file = is_folder and data.device_column is None and data.devices is None
    request = Request(data, data.devices is None and not by_file, is_node=not need_devices)
    tables, rows, values = {}, 0, 0
    for name, file in (device_files(path, request) if is_folder else {"": path}).items():
        tables[name] = table = read_table(file, request)
        rows += table.row_count
        values += table.row_count * sum(column.values is not None for column in table.columns)
        check_limits(label, rows=rows, values=values)
    return dataset_of(tables, label, request, by_file)


def dataset_of(named: dict[str, Table], label: str, request: Request, by_file: bool) -> Dataset:
    """With `by_file`, each table is the device that its key names."""
    # A file with no rows has no say in the columns, unless all are so.
    tables = [table for table in named.values() if table.row_count]
    if not (tables or request.is_node):
        raise InputError(f"{label} has no rows of data.", "Check that it is the right file.")
    if not (tables := tables or [table for table in named.values() if table.columns][:1]):
        none, asked = np.empty(0, np.int64), request.options.columns or ()
        return Dataset(np.empty((0, len(asked))), asked, none, (), none)
    owners = [device_column(table, request) for table in tables]
    chosen = choose_features(tables, request, label)
    features = tuple(column.name for column in chosen[0])
    source = "" if tables[0].has_header else " (no header)"
    source += f"; devices from {quoted(owners[0].name)}" if owners[0] else ""
    if unused := pass_over_columns(tables, {*chain(*chosen), *owners}, request):
        source += f"; not used: {unused}"
    log.info("%s: features %s%s.", label, listed(features), source)
    whole = _whole_rows(tables, chosen, label, request)
    for doubt in islice(no_reading_doubts(tables, chosen, whole), MOST_KEPT):
        request.ledger.doubt(doubt)
    points = _points(chosen, whole)
    device, names = np.zeros(len(points), np.int64), tuple[str, ...]()
    if by_file:
        files = np.array([at for at, table in enumerate(named.values()) if table.row_count], int)
        device, names = np.repeat(files, list(map(np.count_nonzero, whole))), tuple(named)
    elif all(owners):
        device, names = devices_of(tables, list(filter(None, owners)), whole, label, request)
    rows, total = np.flatnonzero(np.concatenate([[False], *whole])), sum(map(len, whole))
    account = request.ledger.tell(len(rows))
    return Dataset(points, features, device, names, rows, total - len(rows), account)


def _whole_rows(
    tables: list[Table], chosen: list[list[Column]], label: str, request: Request
) -> list[Bools]:
    """In each table, the rows that have every feature. The others are passed over."""
    whole, total = [np.ones(t.row_count, bool) for t in tables], sum(t.row_count for t in tables)
    gaps = total - np.sum([[column.number_count for column in own] for own in chosen], axis=0)
    for table, columns, kept in zip(tables, chosen, whole, strict=True):
        for column in columns:
            kept &= ~np.isnan(table.numbers(column))
    worst = f"column {quoted(chosen[0][gaps.argmax()].name)} is empty in {gaps.max():,}"
    if not (used := sum(map(np.count_nonzero, whole))) and not request.is_node:
        cause = f"{label}: each of the {total:,} rows lacks a feature; {worst}."
        raise InputError(cause, "Choose other columns with --columns.")
    cure = "; to keep more, choose other columns with --columns" if 2 * used <= total else ""
    why = f"a feature is missing ({worst} of {total:,} rows{cure})"
    for table, kept in zip(tables, whole, strict=True):
        if len(lost := np.flatnonzero(~kept)):
            request.ledger.pass_over("row", why, table.place(lost[0]), True, len(lost))
    return whole


def _points(chosen: list[list[Column]], whole: list[Bools]) -> Floats:
    points, stop = np.empty((sum(map(np.count_nonzero, whole)), len(chosen[0]))), 0
    for columns, kept in zip(chosen, whole, strict=True):
        step = max(64, _CACHED_VALUES // len(columns))
        for rows in (slice(start, start + step) for start in range(0, len(kept), step)):
            block = np.array([np.asarray(column.values)[rows] for column in columns]).T
            start, stop = stop, stop + int(np.count_nonzero(kept[rows]))
            points[start:stop] = block if stop - start == len(block) else block[kept[rows]]
        for column in columns:
            column.values = None  # frees it
    return points
