"""The points in a data file, or in a folder of them."""

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from common.arrays import Bools, Floats
from common.dataset import Account, Dataset
from common.errors import InputError
from common.reading.account import log
from common.reading.devices import device_column, device_files, labels_of, merged
from common.reading.features import choose_features, pass_over_columns
from common.reading.formats import read_table
from common.reading.messages import label_of, listed, quoted
from common.reading.no_reading import no_readings
from common.reading.table import Column, Request, Table, check_limits
from common.settings.experiment import Data

_Part = tuple[Table, list[Column], Bools]  # a table, its features, and the rows that have them all
_MOST_DOUBTS = 10
_CACHED_VALUES = 2**16  # turning columns into rows is fastest in blocks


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
    tables, rows, values = {}, 0, 0
    for name, file in (device_files(path, request) if is_folder else {"": path}).items():
        tables[name] = table = read_table(file, request)
        rows += table.row_count
        values += table.row_count * sum(column.values is not None for column in table.columns)
        check_limits(label, rows=rows, values=values)
    return dataset_of(tables, label, request, by_file=by_file, need_rows=need_devices)


def dataset_of(
    named: dict[str, Table], label: str, request: Request, *, by_file: bool, need_rows: bool
) -> Dataset:
    """With `by_file`, each table is the device that its key names."""
    # A file with no rows has no say in the columns, unless all are so.
    tables = [table for table in named.values() if table.row_count]
    if not tables and need_rows:
        raise InputError(f"{label} has no rows of data.", "Check that it is the right file.")
    if not (tables := tables or [table for table in named.values() if table.columns][:1]):
        none, asked = np.empty(0, np.int64), request.options.columns or ()
        return Dataset(np.empty((0, len(asked))), asked, none, (), none)
    owners = [device_column(table, request) for table in tables]
    chosen = choose_features(tables, request, label)
    parts = [(t, own, _whole_rows(t, own)) for t, own in zip(tables, chosen, strict=True)]
    features = tuple(column.name for column in chosen[0])
    source = "" if tables[0].has_header else " (no header)"
    source += f"; devices from {quoted(owners[0].name)}" if owners[0] else ""
    if unused := pass_over_columns(tables, {c for own in (*chosen, owners) for c in own}, request):
        source += f"; not used: {unused}"
    log.info("%s: features %s%s.", label, listed(features), source)
    skipped = _pass_over_rows(parts, label, request, need_rows)
    passed_over, doubts = request.ledger.tell(), list(islice(_doubts(parts), _MOST_DOUBTS))
    points = _points(parts)
    labels = [labels_of(t, o, k) for (t, _, k), o in zip(parts, owners, strict=True) if o]
    if by_file:
        counts = {id(table): int(whole.sum()) for table, _, whole in parts}
        sizes = [counts.get(id(table), 0) for table in named.values()]
        labels = [(np.repeat(np.arange(len(named)), sizes), list(named))]
    has_devices = by_file or all(owners)
    device, names = merged(labels, label) if has_devices else (np.zeros(len(points), np.int64), ())
    rows = np.flatnonzero(np.concatenate([[False], *(whole for _, _, whole in parts)]))
    account = Account(rows_used=len(rows), passed_over=passed_over, doubts=doubts)
    return Dataset(points, features, device, names, rows, skipped, account)


def _whole_rows(table: Table, columns: list[Column]) -> Bools:
    whole = np.ones(table.row_count, bool)
    for column in columns:
        values = table.numbers(column)
        if column.number_count < table.row_count:
            whole &= ~np.isnan(values)
    return whole


def _pass_over_rows(parts: list[_Part], label: str, request: Request, need_rows: bool) -> int:
    total = sum(table.row_count for table, _, _ in parts)
    skipped = total - sum(np.count_nonzero(whole) for _, _, whole in parts)
    gaps = total - np.sum([[column.number_count for column in own] for _, own, _ in parts], axis=0)
    worst = f"column {quoted(parts[0][1][gaps.argmax()].name)} is empty in {gaps.max():,}"
    if skipped == total and need_rows:
        cause = f"{label}: each of the {total:,} rows lacks a feature; {worst}."
        raise InputError(cause, "Choose other columns with --columns.")
    why = f"a feature is missing ({worst} of {total:,} rows"
    why += "; to keep more, choose other columns with --columns)" if 2 * skipped >= total else ")"
    for table, _, whole in parts:
        lost = np.flatnonzero(~whole)
        request.ledger.pass_over("row", why, list(map(table.place, lost[:5])), True, len(lost))
    return int(skipped)


def _points(parts: list[_Part]) -> Floats:
    points = np.empty((sum(np.count_nonzero(whole) for _, _, whole in parts), len(parts[0][1])))
    stop = 0
    for _, columns, whole in parts:
        step = max(64, _CACHED_VALUES // len(columns))
        for rows in (slice(start, start + step) for start in range(0, len(whole), step)):
            block = np.array([np.asarray(column.values)[rows] for column in columns]).T
            start, stop = stop, stop + int(np.count_nonzero(whole[rows]))
            points[start:stop] = block if stop - start == len(block) else block[whole[rows]]
        for column in columns:
            column.values = None  # frees it
    return points


def _doubts(parts: list[_Part]) -> Iterator[str]:
    """A warning for each value that seems to mean "no reading"."""
    for at, name in enumerate(column.name for column in parts[0][1]):
        own = [(table, np.asarray(columns[at].values), whole) for table, columns, whole in parts]
        kept = [cells if whole.all() else cells[whole] for _, cells, whole in own]
        for code in no_readings(values := np.concatenate(kept) if kept[1:] else kept[0]):
            table, cells, whole = next(one for one in own if code in one[1][one[2]])
            doubt = (
                f"{table.place(int(np.argmax((cells == code) & whole)))}: column {quoted(name)} "
                f"holds {code:.12g} (in {np.sum(values == code):,} of {len(values):,} rows), far "
                'from its other values. If that means "no reading", empty those cells.'
            )
            log.warning("%s", doubt)
            yield doubt
