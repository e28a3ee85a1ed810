"""A table from named arrays, as the files of NumPy, Parquet and MATLAB hold them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from common.errors import InputError, log
from common.reading.table import Column, Flaw, ReadRequest, Table, check_limits, choose_part
from common.wording import quoted

POINTS, FEATURES = "points", "features"
Arrays = Mapping[str, "StoredArray"]


class StoredArray(NamedTuple):
    """An array whose shape is known before it is loaded."""

    shape: tuple[int, ...]  # a record's fields count as an axis
    load: Callable[[], Any]
    holds_objects: bool = False


def table_of(arrays: Arrays, label: str, request: ReadRequest, has_main: bool = True) -> Table:
    """The columns of the main array, if there is one, and the vectors that are wanted."""
    vectors = [name for name, array in arrays.items() if len(array.shape) == 1]
    main = _main_array(arrays, vectors, label, request) if has_main else None
    asked = [] if main else list(filter(request.wants_numbers, vectors))
    beside = [n for n in arrays if n in asked or (request.wants_labels(n) and n != main)]
    lead, used = main or (asked or vectors)[0], {main}
    for array in () if arrays[lead].shape and main else arrays.values():
        if array.holds_objects and not (array.shape or request.column_keys):
            array.load()  # refuses a dict, which may be where the points are
    if not (shape := arrays[lead].shape):
        cure = "It needs two axes: a row for each point, and a column for each feature."
        raise InputError(f"{label}: the array {quoted(lead)} has the shape {shape}.", cure)
    if len(shape) > 2:
        log.info("%s: %d images of the shape %s are flattened.", label, shape[0], shape[1:])
    rows, width = shape[0], math.prod(shape[1:]) if main else len(beside)
    table = Table(label, row_count=rows)
    check_limits(label, columns=width, rows=rows, values=rows * width)

    def vector(name: str, length: int, of_what: str) -> Any:
        own = arrays[name].shape
        if math.prod(own) != length or (length and max(own, default=1) != length):
            cause = f"{label}: the array {quoted(name)} has the shape {own}, which does not match"
            cure = "Each point is a row. Save arrays that match, or choose some with --columns."
            raise InputError(f"{cause} the {length:,} {of_what} of {quoted(lead)}.", cure)
        used.add(name)
        return arrays[name].load().reshape(-1)

    if main and (fields := (matrix := arrays[main].load()).dtype.names):
        table.columns = [column_of(name, matrix[name], label, request) for name in fields]
        beside = []
    elif main:
        has_names = FEATURES in arrays and main != FEATURES
        names = list(map(text_of, vector(FEATURES, width, "columns"))) if has_names else []
        for at, cells in enumerate(matrix.reshape(rows, width).T):
            column = column_of(names[at] if names else f"column{at + 1}", cells, label, request)
            table.columns.append(replace(column, is_named=has_names, is_declared=has_names))
    for name in beside if main else vectors:
        own = vector(name, rows, "rows") if name in beside else None
        column = Column(name) if own is None else column_of(name, own, label, request)
        table.columns.append(replace(column, is_named=not main or table.has_header))
    for name in sorted(set(arrays) - used - set(() if main else vectors)):
        is_doubtful = math.prod(arrays[name].shape) >= max(rows, 2) and not request.options.table
        request.ledger.pass_over("array", "beside the table", quoted(name), is_doubtful)
    return table


def _main_array(arrays: Arrays, vectors: list[str], label: str, request: ReadRequest) -> str | None:
    """The array that holds all features; None if each has its own."""
    if request.options.table is not None:
        return choose_part(label, "array", list(arrays), request)
    if POINTS in arrays:
        return POINTS
    if 0 < len(request.column_keys) <= sum(map(request.wants_numbers, vectors)):
        return None
    if tables := [
        name for name, a in arrays.items() if len(a.shape) > 1 and not request.names_classes(name)
    ]:
        return choose_part(label, "array", tables, request)
    if not arrays:
        raise InputError(f"{label} holds no array.", 'Save a matrix named "points" in it.')
    return None if vectors else max(arrays, key=lambda name: len(arrays[name].shape))


def column_of(name: str, cells: Any, label: str, request: ReadRequest) -> Column:
    if cells.size != len(cells):
        cause = f"{label}: {quoted(name)} holds several values for each point."
        raise InputError(cause, "Give each feature a column of its own.")
    column, cells = Column(name), cells.reshape(-1)
    if cells.dtype.kind in "iuf" or not len(cells):
        with np.errstate(over="ignore"):  # a long double's excess becomes inf, and is refused
            column.values = cells.astype(np.float64, copy=False) if len(cells) else np.empty(0)
        column.number_count = len(cells) - int(np.isnan(column.values).sum())
    elif cells.dtype.kind == "c":
        cure = "Save the real and imaginary parts as two columns."
        column.flaw = Flaw(0, str(cells[0]), "which is complex", cure)
        column.number_count = len(cells)
    else:
        cure = "Save it as numbers, or choose other columns with --columns."
        column.flaw = Flaw(0, text_of(cells[0]), "which is not stored as a number", cure)
        column.text_count = len(cells)
    if request.wants_labels(name):
        texts = np.array([*map(text_of, cells)]) if cells.dtype.hasobject else cells
        distinct, codes = np.unique(texts, return_inverse=True)
        column.labels = codes.astype(np.int32), list(map(text_of, distinct.tolist()))
    return column


def text_of(cell: object) -> str:
    if isinstance(cell, float | None):  # MATLAB numbers its devices with doubles
        return "" if cell is None or math.isnan(cell) else str(cell).removesuffix(".0")
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
