"""What each line of a table is: a row of data, or something to enter in the ledger."""

from collections.abc import Iterable, Iterator
from itertools import dropwhile

from common.errors import InputError
from common.reading.account import BLANK, HEADER
from common.reading.cells import is_number
from common.reading.header import column_names, find_header, is_bracketed, is_units
from common.reading.messages import listed
from common.reading.names import trimmed
from common.reading.rows import SPACES, Row, Shape
from common.reading.table import Column, Request, Table, check_limits


class Layout:
    """Finds the table's columns in `sample`, unless it has them, and then sorts its lines."""

    def __init__(self, table: Table, sample: list[Row], request: Request, delimiter: str) -> None:
        self._table, self._request, self._delimiter = table, request, delimiter
        self._header = self._start = 0  # the lines of the names, and of the first row of data
        self._heads: set[tuple[str, ...]] = set()  # what a logger writes again at each start
        self._head_starts: set[str] = set()
        rows = [row for row in sample if row.extent]
        check_limits(table.label, columns=max((len(row.cells) for row in rows), default=0))
        self._shape = Shape(rows or [Row(0, [""])])
        if rows and not table.columns:
            self._find_columns(rows)

    def rows_of_data(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Every line comes out with a cell for each column, or is passed over, or is refused."""
        width, shape = len(self._table.columns), self._shape
        for row in rows:
            first = row.cells[0].strip() if row.cells else ""
            is_usual = first and first[0] != "#" and first not in self._head_starts
            if (
                is_usual
                and len(row.cells) == width
                and row.line >= self._start
                and first < "\ufeff"
            ):
                yield row
                continue
            row = shape.resplit(row)[0] if row.line >= self._start else row
            why, is_doubtful = self._judge(row, width)
            if not why:
                yield row._replace(cells=(row.cells + [""] * width)[:width])
                continue
            if why not in (HEADER, BLANK) and shape.looks_like_data(row):
                why, is_doubtful = f"{why}, but it looks like data", True
            place = [self._table.at(row.line)]
            self._request.ledger.pass_over(self._table.line_word, why, place, is_doubtful)

    def _judge(self, row: Row, width: int) -> tuple[str, bool]:
        """Why `row` is no row of data, and whether that is in doubt; no reason if it is one."""
        shape, cells = self._shape, _trimmed(row)
        if not row.extent:
            return BLANK, False
        if row.line == self._header:
            return HEADER, False
        if row.is_comment and (len(row.cells) != width or row.filled == 1 or shape.words(row)):
            return "a comment", False
        if row.line < self._start:
            if 0 < self._header < row.line:
                is_clear = row.is_comment or row.filled < shape.filled or is_units(row, shape)
                return "units, or more of the header", not is_clear
            return "above the table", not (self._header or row.is_comment or row.filled < width)
        if cells in self._heads:
            return "a repeat of the header", False
        fits = len(row.cells) == width or (row.extent <= width and self._delimiter != SPACES)
        if shape.words(row) and not shape.numbers(row):
            names = {column.name for column in self._table.columns}
            if row.filled > 1 and names.intersection(cells):
                raise InputError(
                    f"{self._table.at(row.line)}: a second header, {listed(cells)}, differs.",
                    "Split the file there, or give both parts the same columns.",
                )
            if len(row.cells) != width and not shape.looks_like_data(row):
                return "text among the rows", True
        if fits:  # between spaces an empty cell leaves no trace, so a short row does not
            return "", False
        raise InputError(
            f"{self._table.at(row.line)}: there are {row.extent} cells, "
            f"but the table has {width} columns.",
            "Fix the row. A cell that holds the delimiter needs double quotes round it.",
        )

    def _find_columns(self, rows: list[Row]) -> None:
        shape, table, delimiter = self._shape, self._table, ""
        for at in reversed(range(len(rows))):
            row, own = shape.resplit(rows[at])
            if delimiter and len(row.cells) == 1:  # a header is split like the row below it
                row = row.split_by(delimiter)
            rows[at], delimiter = row, own
            if len(row.cells) == shape.width and shape.words(row) and not shape.numbers(row):
                break
        first, is_header = find_header(rows, shape, table, self._request)
        names, self._start, units = [""] * shape.width, first.line, []
        if is_header:
            below = [row for row in rows if row.line > first.line]
            data = list(
                dropwhile(self._is_more_header, below[bool(below and is_bracketed(below[0])) :])
            )
            units = below[0].cells if len(data) < len(below) else []
            self._header, self._start = first.line, data[0].line if data else rows[-1].line + 1
            data = [row for row in data if not row.is_comment and row.cells != first.cells]
            names = column_names(first, data, table, self._request)
        for row in rows:
            if row.line < self._start and (shape.words(row) or not shape.numbers(row)):
                self._heads.add(_trimmed(row))
                self._head_starts.add(row.cells[0].strip())
        for at, name in enumerate(names):
            table.columns.append(Column(name or f"column{at + 1}", is_named=bool(name)))
            if units[at : at + 1] == ["RN"]:  # as a TOA5 table marks it
                table.columns[at].left_out = "the logger's record number"

    def _is_more_header(self, row: Row) -> bool:
        numbers, words = self._shape.numbers(row), self._shape.words(row)
        if row.is_comment:  # but "#1" can name a device
            return bool(words) or not any(map(is_number, row.cells))
        if set(numbers) <= {"1"} and words and is_units(row, self._shape):
            return True
        return bool(words) and not numbers and not any(word[0].isdigit() for word in words)


def _trimmed(row: Row) -> tuple[str, ...]:
    return tuple(trimmed(cell).strip('"') for cell in row.cells[: row.extent])
