"""A file in a private run. No row has a say in how another is read, or stops the reading.

The settings and the header alone say what each line means.
"""

import math
import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError
from common.limits import MAX_MAGNITUDE, MAX_NAME_LENGTH
from common.reading.formats import read_table
from common.reading.names import name_key, trimmed
from common.reading.table import Column, ReadRequest, Table
from common.reading.text.arff import as_csv, read_attributes
from common.reading.text.cell_columns import TOTAL_WORDS
from common.reading.text.cells import is_missing, read_number
from common.reading.text.delimiter import given_delimiter
from common.reading.text.rows import DELIMITERS, SAMPLE_ROWS, SPACES, Row
from common.wording import listed

_UNFIT = "it does not fit the header, or a feature is no number (1,234 needs data.decimal)"


def read_private_table(path: Path, request: ReadRequest) -> Table:
    table = read_table(path, replace(request, by_line=_read_lines))
    # An error would tell the server of an unusable row. So it is left out, or is nobody's.
    for column in table.columns:
        if (values := column.values) is not None:
            column.values = np.where(is_sound := np.abs(values) <= MAX_MAGNITUDE, values, np.nan)
            column.number_count = int(is_sound.sum())
        for code, name in enumerate(names := column.labels[1] if column.labels else []):
            names[code] = name if 0 < len(trimmed(name)) <= MAX_NAME_LENGTH else "(no name)"
    bare = [column for column in table.columns if not (column.is_named or column.labels)]
    features = request.options.columns or ()
    if len(bare) == len(features) and request.column_keys.isdisjoint(c.name for c in bare):
        for column, name in zip(bare, features, strict=True):
            column.name = name
    return table


def _read_lines(
    table: Table, request: ReadRequest, source: Iterable[Any], is_arff: bool = False
) -> Table:
    """`source` gives lines of text, or a sheet's rows."""
    first = 1 + (read_attributes(source, table, request) if is_arff else 0)
    numbered = enumerate(map(as_csv, source) if is_arff else source, first)
    every = (line if isinstance(line, Row) else Row(at, [], line) for at, line in numbered)
    rows = (row for row in every if row.cells or row.text.strip(",; \t\n"))
    top = list(islice(rows, SAMPLE_ROWS))
    mark, given = request.options.decimal, given_delimiter(request)
    delimiters = [given] if given else [one for one in DELIMITERS if one != mark]
    above, names, delimiters = _header(top, delimiters, table, request)
    for row in top[: max(above - 1, 0)]:
        request.ledger.pass_over("line", "above the header", table.at(row.line), False)
    table.columns = [Column(name.strip()) for name in names]
    wanted = [at for at, name in enumerate(names) if name_key(name) in request.column_keys]
    owners = {at: list[str]() for at, name in enumerate(names) if request.wants_labels(name)}
    lines, values, last = array("i"), array("d"), list[str]()
    for row in chain(top[above:], rows):
        row = row.split_by(delimiter := next((d for d in delimiters if d in row.text), "\t"))
        cells = row.cells + [""] * len(names)
        own = [n for at in wanted if (n := _number(cells[at], mark)) is not None]
        # Between spaces an empty cell leaves no trace, so a short row's cells may have shifted.
        is_shifted = delimiter == SPACES and len(row.cells) < len(names)
        is_long = names[-1] != f"column{len(names)}" and "".join(cells[len(names) :]).strip()
        if len(own) < len(wanted) or is_shifted or is_long:
            request.ledger.pass_over("line", _UNFIT, table.at(row.line), True)
            continue
        last = row.cells
        lines.append(row.line)
        values.extend(own)
        for at, labels in owners.items():
            labels.append(cells[at].strip("\0"))  # as fixed-width exports pad
    if any(cell.strip(" :").casefold() in TOTAL_WORDS for cell in last):
        request.ledger.doubt(f"{table.at(lines[-1])} is read as a point. If a total, delete it.")
    table.row_count, table.lines = len(lines), np.array(lines, np.int32)
    for place, at in enumerate(wanted):
        table.columns[at].values = np.asarray(values)[place :: len(wanted)]
    for at, labels in owners.items():
        distinct, codes = np.unique(np.array(labels, object), return_inverse=True)
        table.columns[at].labels = codes.astype(np.int32), distinct.tolist()
    return table


def _header(
    top: list[Row], delimiters: list[str], table: Table, request: ReadRequest
) -> tuple[int, Sequence[str], list[str]]:
    """The number of rows down to the first that names every feature; the names; its delimiter."""
    options, features = request.options, request.options.columns or ()
    if table.columns:  # as ARFF declares them
        return 0, [column.name for column in table.columns], delimiters
    for count, row in enumerate(top if options.header is not False else (), 1):
        for text in (row.text.lstrip("#%/ "), row.text):  # numpy writes the header as a comment
            for delimiter in delimiters:
                names = row._replace(text=text).split_by(delimiter).cells
                if request.column_keys <= set(map(name_key, names)):
                    return count, names, [delimiter]
    given = (*features, request.device_key)
    places = [int(found[1]) for name in given if (found := re.fullmatch(r"column(\d{1,4})", name))]
    if len(places) >= len(features) + bool(options.device_column):
        return 0, [f"column{at + 1}" for at in range(max(places))], delimiters
    if options.header is False:
        names = list(features)
        for place in places[-1:]:
            names.insert(place - 1, request.device_key)
        return 0, names, delimiters
    raise InputError(
        f"{table.label} has no header that names {listed(features)}, and a private run must not "
        "guess.",
        "Check data.range and data.encoding. With no header, name every column with --columns, "
        "and set data.header=false.",
    )


def _number(cell: str, mark: str | None) -> float | None:
    """None unless it has one reading."""
    if mark != ",":
        try:
            return float(cell)
        except ValueError:
            pass
    readings = {read_number(cell, one) for one in mark or ".,"[: 1 + ("," in cell)]} - {None}
    return readings.pop() if len(readings) == 1 else math.nan if is_missing(cell) else None
