"""The points in a data file, or in a folder of them."""

import logging
import os
from pathlib import Path

import numpy as np

from common.arrays import Bools, Floats
from common.dataset import Dataset
from common.errors import InputError
from common.reading.devices import Labels, device_column, device_files, labels_of, merged
from common.reading.features import choose_features
from common.reading.formats import read_table
from common.reading.messages import label_of, listed, quoted
from common.reading.table import Column, Request, Table, check_size
from common.settings.experiment import Data

log = logging.getLogger("airmeans")


def read_dataset(data: Data, *, need_devices: bool = True) -> Dataset:
    """Read `data.file`. A node passes `need_devices=False`: it may hold no points at all.

    `device_names` is empty unless a column or a folder's files name the devices.
    """
    if data.file is None:
        raise InputError("No data file is named.", "Name one with --data.")
    path = Path(data.file)
    label, is_folder = label_of(path), os.path.isdir(path)
    by_file = is_folder and data.device_column is None and data.devices is None
    request = Request(data, need_labels=data.devices is None and not by_file)
    files = device_files(path) if is_folder else {"": path}
    all_tables = _read_tables(files, request, label)
    # A file with no rows has no say in the columns, unless all are so.
    tables = [table for table in all_tables.values() if table.row_count]
    if not tables and need_devices:
        raise InputError(f"{label} has no rows of data.", "Check that it is the right file.")
    tables = tables or [table for table in all_tables.values() if table.columns][:1]
    if not tables:
        none = np.empty(0, np.int64)
        return Dataset(np.empty((0, len(data.columns or ()))), data.columns or (), none, (), none)

    owners = [device_column(table, request) for table in tables]
    chosen = choose_features(tables, request, label)
    kept = [_whole_rows(table, columns) for table, columns in zip(tables, chosen, strict=True)]
    _log_columns(label, tables, chosen, owners[0])
    skipped = _report_skipped(label, tables, chosen, kept, need_devices)
    rows = np.flatnonzero(np.concatenate(kept)) + 1

    parts: list[Labels] = []
    if by_file:
        counts = {id(table): int(whole.sum()) for table, whole in zip(tables, kept, strict=True)}
        sizes = [counts.get(id(table), 0) for table in all_tables.values()]
        parts = [(np.repeat(np.arange(len(files)), sizes), list(files))]
    elif all(owners):
        parts = [labels_of(t, o, k) for t, o, k in zip(tables, owners, kept, strict=True) if o]
    device, names = merged(parts, label) if parts else (np.zeros(len(rows), np.int64), ())
    features = tuple(column.name for column in chosen[0])
    return Dataset(_points(chosen, kept), features, device, names, rows, skipped)


def _read_tables(files: dict[str, Path], request: Request, label: str) -> dict[str, Table]:
    tables = {}
    rows = values = 0
    for name, path in files.items():
        tables[name] = table = read_table(path, request)
        rows += table.row_count
        values += table.row_count * sum(column.values is not None for column in table.columns)
        check_size(label, rows, 0, values)
    return tables


def _whole_rows(table: Table, columns: list[Column]) -> Bools:
    whole = np.ones(table.row_count, bool)
    for column in columns:
        whole &= ~np.isnan(table.numbers(column))
    return whole


def _points(chosen: list[list[Column]], kept: list[Bools]) -> Floats:
    points = np.empty((sum(int(whole.sum()) for whole in kept), len(chosen[0])))
    start = 0
    for columns, whole in zip(chosen, kept, strict=True):
        stop = start + int(whole.sum())
        for at, column in enumerate(columns):
            assert column.values is not None
            points[start:stop, at] = column.values[whole]
            column.values = None  # frees it
        start = stop
    return points


def _log_columns(
    label: str, tables: list[Table], chosen: list[list[Column]], owner: Column | None
) -> None:
    used = {id(column) for columns in chosen for column in columns}
    unused = dict.fromkeys(
        column.name
        for table in tables
        for column in table.columns
        if id(column) not in used
        and not (owner and column.name == owner.name)
        and (column.is_named or column.number_count or column.text_count)
    )
    log.info(
        "%s: features %s%s%s%s.",
        label,
        listed([column.name for column in chosen[0]]),
        "" if tables[0].has_header else " (no header)",
        f"; devices from {quoted(owner.name)}" if owner else "",
        f"; not used: {listed(list(unused))}" if unused else "",
    )


def _report_skipped(
    label: str, tables: list[Table], chosen: list[list[Column]], kept: list[Bools], need_rows: bool
) -> int:
    total = sum(table.row_count for table in tables)
    skipped = total - sum(int(whole.sum()) for whole in kept)
    if not skipped:
        return 0
    gaps = np.sum(
        [
            [table.row_count - column.number_count for column in columns]
            for table, columns in zip(tables, chosen, strict=True)
        ],
        axis=0,
    )
    worst = f"column {quoted(chosen[0][gaps.argmax()].name)} is empty in {gaps.max():,}"
    if skipped == total and need_rows:
        raise InputError(
            f"{label}: each of the {total:,} rows lacks a feature; {worst}.",
            "Choose other columns with --columns.",
        )
    table, whole = next(pair for pair in zip(tables, kept, strict=True) if not pair[1].all())
    log.warning(
        "%s of %s rows left out for a missing feature (%s); the first is %s.",
        *(f"{skipped:,}", f"{total:,}", worst, table.place(int(whole.argmin()))),
    )
    return skipped
