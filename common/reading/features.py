"""Which columns are the features."""

import re
from collections import Counter

import numpy as np

from common import limits
from common.errors import InputError
from common.reading.account import NO_NUMBERS, NOT_ASKED
from common.reading.names import DEVICE_COLUMN, name_key
from common.reading.table import Column, ReadRequest, Table, check_limits
from common.reading.text.cells import is_number
from common.wording import listed, quoted

_SAVED_INDEX = re.compile(r"unnamed: \d+(\.\d+)?|\.\.\.1|index|level_0|__index_level_\d+__")
# A number with a unit or in brackets, one that follows a label or another number, or any fraction.
_HOLDS_NUMBER = re.compile(
    r"[^\w#]*\d[\d,]*\W*|-?[\d.,]+\s+[^\d\s]+|(-?[\d.]+[\s;|,]+)+-?[\d.]+|\d+:-?\d(\d\d+)?"
    r"|.*([=>\]]|\D:|:\s|:\d\d[\d.]*\s(?![-+]?\d{4}$))\s*[-+]?[\d.]+\D{0,6}"
    r"|[\[({]\W*\d.*|(?!.*\d:\d\d:\d\d\S*$).*(?<![\w.])\d+\.\d+(?![.\d]).*"
)
_SPARSE = "empty in most rows, which would be lost with it (--columns keeps it)"


def choose_features(tables: list[Table], request: ReadRequest, label: str) -> tuple[str, ...]:
    """Give each table its features, in one order. Returns their names."""
    names, cure = request.options.columns, request.cure("Choose among those with --columns.")
    if not names:
        names = _numeric_names(tables, request, label)
        cure = "Give every file the same columns, or choose the shared ones with --columns."
    check_limits(label, features=len(names))
    for table in tables:
        if request.options.columns and not table.has_header:
            _name_in_order(table, request)
        table.features = [table.require(name, cure) for name in names]
    if names[1:] and not request.options.columns and _counts_rows(tables[0]):
        doubt = f"{label}: the feature {quoted(names[0])} only counts the rows."
        request.ledger.doubt(f"{doubt} To leave it out, use --columns.")
    if tables[0].classes in tables[0].features:
        raise InputError(f"{label}: data.label_column is among the features.", "Leave it out.")
    names = tuple(column.name for column in tables[0].features)  # as the file spells them
    for name, count in Counter(names).items():
        column = f"{label}: the column {quoted(name)}"
        if count > 1:
            raise InputError(f"{column} is chosen twice.", "Name it once.")
        if not 0 < len(name) <= (most := limits.MAX_NAME_LENGTH):
            raise InputError(f"{column} needs a name of 1 to {most} characters.", "Rename it.")
    return names


def pass_over_columns(tables: list[Table], request: ReadRequest) -> str:
    """Enter every other column in the ledger, once for all files. Returns their names."""
    used = {c for t in tables for c in (*t.features, t.owner, t.classes)}
    filled = (c for t in tables[::-1] for c in t.columns if c.is_named or c.number_count or c.flaw)
    others = {column.name: column for column in filled if column not in used}
    for name, column in others.items():
        cell, why = column.flaw.cell.strip() if column.flaw else "", column.left_out
        has_numbers = column.text_count <= 10 * column.number_count or is_number(cell)
        warn = why == _SPARSE
        if request.options.columns or name_key(name) == DEVICE_COLUMN:
            why, warn = NOT_ASKED, False
        elif not why and cell and (has_numbers or _HOLDS_NUMBER.fullmatch(cell[:100])):
            why, warn = "it holds numbers, but most of its cells are text", True
        place = f"{quoted(name)} (such as {quoted(cell)})" if warn and cell else quoted(name)
        request.ledger.pass_over("column", why or NO_NUMBERS, place, warn)
    return listed(list(others))


def _name_in_order(table: Table, request: ReadRequest) -> None:
    """With no header, --columns may give a name to each column of numbers."""
    names = request.options.columns or ()
    numeric = [column for column in table.columns if _is_numeric([column])]
    if len(numeric) == len(names) and request.column_keys.isdisjoint(c.name for c in table.columns):
        for column, name in zip(numeric, names, strict=True):
            column.name = name


def _numeric_names(tables: list[Table], request: ReadRequest, label: str) -> tuple[str, ...]:
    """A column is judged over all files at once, so that one short file cannot sway it."""
    groups: dict[str, list[Column]] = {}
    for table in tables:
        spelt = {column.name for column in table.columns}
        known = {name_key(name): name for name in groups if name not in spelt}
        for column in table.columns:
            if _is_saved_index(column, table):
                column.left_out = "a saved index"
            if not (column.left_out or column is table.classes):
                groups.setdefault(known.get(name_key(column.name), column.name), []).append(column)
    rows, names = sum(table.row_count for table in tables), []
    for name, (first, *_) in groups.items():
        is_device = name_key(name) == DEVICE_COLUMN and not first.is_declared
        is_device |= bool(request.options.device_column) and name_key(name) == request.device_key
        is_numeric = _is_numeric(groups[name]) or first.is_declared or (first.is_named and not rows)
        names += [name] if is_numeric and not is_device else []
    if not names:
        found = listed([column.name for column in tables[0].columns])
        cure = request.cure("Name some with --columns to see why, or use --set data.delimiter=X.")
        raise InputError(f"{label} has no column of numbers to use. Its columns are {found}.", cure)
    for columns in (groups[name] for name in names if not request.is_init):
        filled = sum(column.number_count + column.text_count for column in columns)
        for column in columns if 2 * filled < rows and len(columns) == len(tables) else ():
            column.left_out = "" if column.is_declared else _SPARSE
    return tuple([name for name in names if not groups[name][0].left_out] or names)


def _is_numeric(columns: list[Column]) -> bool:
    numbers = sum(column.number_count for column in columns)
    is_device = columns[0].labels is not None and not columns[0].is_declared
    return not is_device and numbers >= max(1, sum(column.text_count for column in columns))


def _is_saved_index(column: Column, table: Table) -> bool:
    if column.is_declared or (values := column.values) is None or not table.has_header:
        return False
    key, so_far = name_key(column.name), (c for c in table.columns if c is column or c.is_named)
    if not (_SAVED_INDEX.fullmatch(key) if column.is_named else next(so_far) is column):
        return False
    is_whole = column.number_count >= column.text_count and not np.any(values > np.floor(values))
    return is_whole and (key != "index" or len(np.unique(values)) == table.row_count)


def _counts_rows(table: Table) -> bool:
    column, has_title = table.features[0], table.row_count and table.place(0) != table.at(1)
    values = np.empty(0) if column.is_declared or column.values is None else column.values
    least = 1 if has_title and not table.has_header else 5  # a lone name reads as a title
    return len(values) >= least and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))
