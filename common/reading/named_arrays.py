"""A table from named arrays, as NumPy's and MATLAB's files hold them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.reading.messages import listed, quoted
from common.reading.table import (
    Column,
    Flaw,
    Request,
    Table,
    check_device_count,
    check_size,
    choose_part,
    positional_name,
)

POINTS, FEATURES = "points", "features"


@dataclass(frozen=True)
class StoredArray:
    """An array whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]
    is_records: bool = False

    @property
    def is_table(self) -> bool:
        return len(self.shape) == 2 or self.is_records


def table_of(arrays: Mapping[str, StoredArray], label: str, request: Request) -> Table:
    main = _main_array(arrays, label, request)
    if main is None:
        columns, rows = _vector_columns(arrays, label, request)
    else:
        columns, rows = _matrix_columns(arrays, main, label, request)
    return Table(label, columns, rows)


def _main_array(arrays: Mapping[str, StoredArray], label: str, request: Request) -> str | None:
    """The array that holds all features; None if each has its own."""
    if request.options.table is not None:
        return choose_part(label, "array", request.options.table, list(arrays))
    if POINTS in arrays:
        return POINTS
    vectors = [name for name, array in arrays.items() if len(array.shape) == 1]
    if request.column_keys and sum(map(request.wants_numbers, vectors)) >= len(request.column_keys):
        return None
    tables = [name for name, array in arrays.items() if array.is_table]
    if len(tables) > 1:
        raise InputError(
            f"{label} holds several tables: {listed(tables)}.",
            request.cure("Choose one with --set data.table=NAME.", 'Name the right one "points".'),
        )
    if tables or vectors:
        return tables[0] if tables else None
    if not arrays:
        raise InputError(f"{label} holds no array.", 'Save a matrix named "points" in it.')
    return max(arrays, key=lambda name: len(arrays[name].shape))


def _matrix_columns(
    arrays: Mapping[str, StoredArray], main: str, label: str, request: Request
) -> tuple[list[Column], int]:
    shape = arrays[main].shape
    if len(shape) not in (1, 2) or (arrays[main].is_records and len(shape) != 1):
        raise InputError(
            f"{label}: the array {quoted(main)} has the shape {shape}.",
            "It needs two axes: a row for each point, and a column for each feature.",
        )
    rows, width = shape[0], math.prod(shape[1:])
    check_size(label, rows, width, rows * width)
    matrix = arrays[main].load()
    if matrix.dtype.names:
        check_size(label, rows, len(matrix.dtype.names), rows * len(matrix.dtype.names))
        return [_column(name, matrix[name], label, request) for name in matrix.dtype.names], rows
    matrix = matrix.reshape(rows, width)
    has_names = FEATURES in arrays and main != FEATURES
    names = [positional_name(at) for at in range(width)]
    if has_names:
        _check_length(arrays, FEATURES, width, f"columns of {quoted(main)}", label)
        names = _texts(arrays[FEATURES].load())
    beside = [name for name in arrays if name != main and request.wants_labels(name)]
    columns = []
    for at, name in enumerate(names):
        column = _column(name, matrix[:, at], label, request)
        column.is_named, column.is_declared = has_names, has_names
        columns.append(column)
    for name in beside:
        _check_length(arrays, name, rows, f"rows of {quoted(main)}", label)
        columns.append(_column(name, arrays[name].load(), label, request))
        columns[-1].is_named = has_names
    return columns, rows


def _vector_columns(
    arrays: Mapping[str, StoredArray], label: str, request: Request
) -> tuple[list[Column], int]:
    names = [name for name, array in arrays.items() if len(array.shape) == 1]
    wanted = [name for name in names if request.wants_numbers(name) or request.wants_labels(name)]
    rows = arrays[(wanted or names)[0]].shape[0]
    check_size(label, rows, len(names), rows * len(wanted))
    for name in wanted:
        _check_length(arrays, name, rows, f"items of {quoted(wanted[0])}", label)
    return [
        _column(name, arrays[name].load(), label, request) if name in wanted else Column(name)
        for name in names
    ], rows


def _check_length(
    arrays: Mapping[str, StoredArray], name: str, length: int, of_what: str, label: str
) -> None:
    shape = arrays[name].shape
    if math.prod(shape) != length or (length and max(shape, default=1) != length):
        raise InputError(
            f"{label}: the array {quoted(name)} has the shape {shape}, "
            f"which does not match the {length:,} {of_what}.",
            "Each point is a row. Save arrays that match, or choose among them with --columns.",
        )


def _column(name: str, cells: NDArray[Any], label: str, request: Request) -> Column:
    column = Column(name)
    if cells.ndim > 1 and cells.size != len(cells) and cells.size != max(cells.shape):
        raise InputError(
            f"{label}: {quoted(name)} holds several values for each point.",
            "Give each feature a column of its own.",
        )
    cells = cells.reshape(-1)
    if cells.dtype.kind in "iuf":
        with np.errstate(over="ignore"):  # a long double's excess becomes inf, and is refused
            column.values = cells.astype(np.float64, copy=False)
        column.number_count = len(cells) - int(np.isnan(column.values).sum())
    elif not len(cells):
        column.values = np.empty(0)
    elif cells.dtype.kind == "c":
        column.number_count = len(cells)
        cure = "Save the real and imaginary parts as two columns."
        column.flaw = Flaw(0, str(cells[0]), "which is complex", cure)
    else:
        column.text_count = len(cells)
        cure = "Save it as numbers, or choose other columns with --columns."
        column.flaw = Flaw(0, _texts(cells[:1])[0], "which is not stored as a number", cure)
    if request.wants_labels(name):
        distinct, codes = np.unique(cells, return_inverse=True)
        if request.options.device_column or column.values is None:
            check_device_count(label, len(distinct))
        column.labels = codes.astype(np.int64), _texts(distinct)
    return column


def _texts(cells: NDArray[Any]) -> list[str]:
    texts = []
    for cell in cells.reshape(-1).tolist():
        if isinstance(cell, float):  # MATLAB numbers its devices with doubles
            cell = "" if math.isnan(cell) else repr(cell).removesuffix(".0")
        texts.append(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell))
    return texts
