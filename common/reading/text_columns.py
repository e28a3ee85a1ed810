"""From blocks of text cells to columns of numbers and labels, in bounded working memory."""

import logging
from array import array
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from common.arrays import Floats
from common.errors import InputError
from common.reading.cells import OTHER_MARK, is_missing, read_number, read_plain_numbers
from common.reading.decimal_mark import MARK_WORDS, decimal_cure, decimal_mark
from common.reading.layout import Layout, Row
from common.reading.messages import quoted
from common.reading.table import (
    Column,
    Flaw,
    Request,
    Table,
    check_device_count,
    check_size,
    positional_name,
)

log = logging.getLogger("airmeans")

_TOTAL_WORDS = ("total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average")
_SURELY_TEXT = 1000  # cells of text, after which a column with few numbers is read no further


class Block(NamedTuple):
    lines: Sequence[int]
    columns: Sequence[Sequence[str]]


def block_of(rows: Iterable[Row], width: int, place: str, *, may_be_short: bool = True) -> Block:
    """Line rows up in `width` columns. `place` is such as "shop.csv, line"."""
    lines, table = [], []
    for row in rows:
        cells = row.cells
        if len(cells) != width:
            if not row.extent or row.is_comment:
                continue
            if row.extent > width or not may_be_short:
                raise InputError(
                    f"{place} {row.line}: there are {row.extent} cells, "
                    f"but the table has {width} columns.",
                    "Fix the row. A cell that holds the delimiter needs double quotes round it.",
                )
            cells = (cells + [""] * width)[:width]
        elif "#" in cells[0] and row.is_comment and row.filled == 1:
            continue
        lines.append(row.line)
        table.append(cells)
    return Block(lines, list(zip(*table, strict=True)))


def read_blocks(
    table: Table, layout: Layout, blocks: Iterable[Block], request: Request, mark: str | None
) -> Table:
    """Fill `table`. `mark` is the decimal mark; if unknown, ";" between semicolons, else None."""
    has_header = any(layout.names)
    table.columns = [
        Column(name or positional_name(at), is_named=bool(name))
        for at, name in enumerate(layout.names)
    ]
    numbers = {
        at: _Numbers(column, request)
        for at, column in enumerate(table.columns)
        if request.wants_numbers(column.name) or not has_header
    }
    labels = {
        at: _Labels()
        for at, column in enumerate(table.columns)
        if request.wants_labels(column.name)
    }
    lines = array("q")
    last_cells: list[str] = []
    for block in filter(lambda block: block.lines, map(_without_empty_rows, blocks)):
        if mark not in OTHER_MARK:
            voters = [block.columns[at] for at in numbers]
            mark = decimal_mark(table, block.lines, voters, request, mark == ";") or mark
        for at, reader in list(numbers.items()):
            reader.add(block.columns[at], len(lines), "," if mark == "," else ".")
            if reader.column.text_count > _SURELY_TEXT + 10 * reader.column.number_count:
                del numbers[at]
        for at, collector in labels.items():
            collector.add(block.columns[at])
            check_device_count(table.label, len(collector.codes))
        lines.fromlist(list(block.lines))
        last_cells = [cells[-1] for cells in block.columns]
        check_size(table.label, len(lines), 0, len(lines) * len(numbers))
    table.row_count, table.lines = len(lines), np.frombuffer(lines, np.int64)
    for reader in numbers.values():
        reader.finish(table)
    for at, collector in labels.items():
        table.columns[at].labels = np.frombuffer(collector.rows, np.int64), list(collector.codes)
    if any(cell.strip(" :").casefold() in _TOTAL_WORDS for cell in last_cells):
        _refuse_totals(table)
    return table


def _refuse_totals(table: Table) -> None:
    """A spreadsheet's last row of sums would pass for one far-off point."""
    for column in table.columns:
        if column.values is None or column.flaw or column.number_count < 3:
            continue
        above, last = column.values[:-1], column.values[-1]
        with np.errstate(all="ignore"):
            if last and np.isclose(last, [np.nansum(above), np.nanmean(above)], 1e-3, 0).any():
                raise InputError(
                    f"{table.place(table.row_count - 1)}: this row sums up the rows above it, "
                    "and is not a point.",
                    "Delete the row.",
                )


def _without_empty_rows(block: Block) -> Block:
    if not block.lines or all(map(str.strip, block.columns[0])):
        return block
    keep = [bool("".join(cells).strip()) for cells in zip(*block.columns, strict=True)]
    columns = [list(compress(cells, keep)) for cells in block.columns]
    return Block(list(compress(block.lines, keep)), columns)


class _Numbers:
    def __init__(self, column: Column, request: Request) -> None:
        self.column = column
        self._request = request
        self._values = array("d")
        self._doubt: Flaw | None = None  # the first cell like 1,234 that was read as thousands

    def add(self, cells: Sequence[str], first_row: int, mark: str) -> None:
        values = read_plain_numbers(cells, mark)
        if values is None:
            values = self._read_singly(cells, first_row, mark)
        self.column.number_count += len(values) - int(np.isnan(values).sum())
        self._values.frombytes(values.tobytes())

    def finish(self, table: Table) -> None:
        column = self.column
        column.values = values = np.frombuffer(self._values, np.float64)
        if self._doubt is None or self._request.options.decimal or column.flaw:
            return
        if np.any(values > np.floor(values)):  # among 2.5 and 3.1, 1,234 is likelier a slip
            column.flaw = self._doubt
        else:
            log.warning(
                "%s: in %s the mark is read as thousands. %s",
                *(table.place(self._doubt.row), quoted(self._doubt.cell), self._doubt.cure),
            )

    def _read_singly(self, cells: Sequence[str], first_row: int, mark: str) -> Floats:
        column, other = self.column, OTHER_MARK[mark]
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if is_missing(cell):
                continue
            value = read_number(cell, mark)
            fits_other = other in cell and read_number(cell, other) is not None
            if value is not None:
                values[row] = value
                if fits_other and self._doubt is None:
                    problem = f"whose {MARK_WORDS[other]} could mark decimals or thousands"
                    self._doubt = Flaw(first_row + row, cell, problem, decimal_cure(self._request))
            elif fits_other:
                column.number_count += 1  # so that a whole column of these is not taken for text
                column.flaw = column.flaw or Flaw(
                    first_row + row,
                    cell,
                    f"but the file is read with a decimal {MARK_WORDS[mark]}",
                    f"Use one decimal mark throughout. {decimal_cure(self._request)}",
                )
            else:
                column.text_count += 1
                column.flaw = column.flaw or Flaw(first_row + row, cell)
        return values


class _Labels:
    def __init__(self) -> None:
        self.codes: dict[str, int] = {}
        self.rows = array("q")

    def add(self, cells: Sequence[str]) -> None:
        codes = self.codes
        own = {cell: codes.setdefault(cell.strip(), len(codes)) for cell in dict.fromkeys(cells)}
        self.rows.fromlist(list(map(own.__getitem__, cells)))
