"""Which columns are the features."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from common import limits
from common.errors import InputError
from common.reading.messages import listed, quoted
from common.reading.names import DEVICE_COLUMN, name_key
from common.reading.table import Column, Request, Table

log = logging.getLogger("airmeans")

_SAVED_INDEX = re.compile(r"unnamed: \d+(\.\d+)?|\.\.\.1")  # an index that was read and saved again
_INDEX_NAMES = ("index", "level_0")
_NUMBER_WITH_UNIT = re.compile(
    r"\s*([$€£(]\s*-?[\d.,]+\)?|-?[\d.,]+(\s*[-%°$€£]|\s+[^\d\s]+|(?<=\.\d)\d*[^\d\s]+))\s*"
)


def choose_features(tables: Sequence[Table], request: Request, label: str) -> list[list[Column]]:
    """Each table's feature columns, in one order. Every table has at least one column."""
    if request.options.columns:
        chosen = [_listed_columns(table, request.options.columns, request) for table in tables]
    else:
        names = _numeric_names(tables, request, label)
        cure = "Give every file the same columns, or choose the shared ones with --columns."
        chosen = [[table.require(name, cure) for name in names] for table in tables]
        _warn_of_row_numbers(chosen[0], label)
    _check_names(chosen[0], label)
    return chosen


def _listed_columns(table: Table, names: Sequence[str], request: Request) -> list[Column]:
    if not table.has_header and not any(table.find(name) for name in names):
        columns = [column for column in table.columns if _is_numeric([column])]
        if len(columns) == len(names):  # the list names the file's columns, in order
            for column, name in zip(columns, names, strict=True):
                column.name = name
            return columns
    cure = request.cure("Choose among those with --columns.", "Give it a column for each feature.")
    return [table.require(name, cure) for name in names]


def _numeric_names(tables: Sequence[Table], request: Request, label: str) -> list[str]:
    """A column is judged over all files at once, so that one short file cannot sway it."""
    groups: dict[str, list[Column]] = {}
    for table in tables:
        spelt = {column.name for column in table.columns}
        known = {name_key(name): name for name in groups if name not in spelt}
        for column in table.columns:
            if not _is_saved_index(column, table):
                name = known.get(name_key(column.name), column.name)
                groups.setdefault(name, []).append(column)
    is_empty = not any(table.row_count for table in tables)
    names = []
    for name, columns in groups.items():
        is_device = name_key(name) == request.device_key and (
            request.options.device_column or not columns[0].is_declared
        )
        if is_device or (name_key(name) == DEVICE_COLUMN and not columns[0].is_declared):
            continue
        if _is_numeric(columns) or columns[0].is_declared or (is_empty and columns[0].is_named):
            names.append(name)
        else:
            _warn_if_nearly_numeric(columns, label)
    if not names:
        found = [column.name for column in tables[0].columns]
        raise InputError(
            f"{label} has no column of numbers to use. Its columns are {listed(found)}.",
            request.cure(
                "Name the features with --columns to see the first cell that is no number. "
                "If the columns are split wrongly, use --set data.delimiter=CHARACTER.",
                "Write one centroid in each row, and one feature in each column.",
            ),
        )
    return names


def _is_numeric(columns: list[Column]) -> bool:
    numbers = sum(column.number_count for column in columns)
    is_device = columns[0].labels is not None and not columns[0].is_declared
    return not is_device and numbers >= max(1, sum(column.text_count for column in columns))


def _is_saved_index(column: Column, table: Table) -> bool:
    if column.is_declared or column.values is None or not table.has_header:
        return False
    key = name_key(column.name)
    if column.is_named:
        could_be = key in _INDEX_NAMES or bool(_SAVED_INDEX.fullmatch(key))
    else:
        first_named = next(other for other in table.columns if other.is_named)
        could_be = next(c for c in table.columns if c is column or c is first_named) is column
    if not could_be or np.any(column.values > np.floor(column.values)):
        return False
    return key != "index" or len(np.unique(column.values)) == table.row_count


def _warn_if_nearly_numeric(columns: list[Column], label: str) -> None:
    flaw = next((column.flaw for column in columns if column.flaw), None)
    numbers = sum(column.number_count for column in columns)
    texts = sum(column.text_count for column in columns)
    if flaw and (10 * numbers >= texts or _NUMBER_WITH_UNIT.fullmatch(flaw.cell[:100])):
        log.warning(
            "%s: column %s is not used, because most of it is text such as %s.",
            *(label, quoted(columns[0].name), quoted(flaw.cell)),
        )


def _warn_of_row_numbers(columns: list[Column], label: str) -> None:
    values = columns[0].values
    if len(columns) == 1 or columns[0].is_declared or values is None or len(values) < 5:
        return
    if values[0] in (0, 1) and np.array_equal(values, np.arange(len(values)) + values[0]):
        log.warning(
            "%s: the feature %s only counts the rows. To leave it out, use --columns.",
            *(label, quoted(columns[0].name)),
        )


def _check_names(columns: list[Column], label: str) -> None:
    if len(columns) > limits.MAX_FEATURES:
        raise InputError(
            f"{label} has {len(columns):,} features, and the limit is {limits.MAX_FEATURES:,}.",
            "Choose fewer with --columns. If each column is a point, transpose the table.",
        )
    seen = set()
    for column in columns:
        if column.name in seen:
            raise InputError(
                f"{label}: the column {quoted(column.name)} is chosen twice.", "Name it once."
            )
        seen.add(column.name)
        if not 0 < len(column.name) <= limits.MAX_NAME_LENGTH:
            raise InputError(
                f"{label}: the column name {quoted(column.name)} must have 1 to "
                f"{limits.MAX_NAME_LENGTH} characters.",
                "Rename the column.",
            )
