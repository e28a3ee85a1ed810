"""What each line of a table is: a row of data, or something to enter in the ledger."""

import re
from collections.abc import Iterable, Iterator
from itertools import dropwhile

from common.errors import InputError
from common.reading.account import BLANK, HEADER
from common.reading.names import name_key
from common.reading.table import Column, ReadRequest, Table, check_limits
from common.reading.text.cells import is_number
from common.reading.text.header import column_names, find_header, is_bracketed, is_units
from common.reading.text.rows import DELIMITERS, SPACES, Row, Shape
from common.wording import listed

_OTHER_DELIMITER = "a header whose delimiter is not the rows' (see data.delimiter and --columns)"


class LineSorter:
    """Finds the table's columns in `sample`, unless it has them, and then sorts its lines."""

    def __init__(self, table: Table, sample: list[Row], request: ReadRequest) -> None:
        self._table, self._request = table, request
        self._header, self._first_line = Row(0, []), 0  # the names, and where the data begins
        # The lines above the data, which a logger may write again, and the cells they begin with.
        self._heads, self._head_starts, self._names = set[str](), set[str](), list[str]()
        rows = [row for row in sample if row.extent]
        check_limits(table.label, columns=max((len(row.cells) for row in rows), default=0))
        self._shape = Shape(rows or [Row(0, [""])])
        if rows and not table.columns:
            self._find_columns(rows)

    def rows_of_data(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Every line comes out with a cell for each column, or is passed over, or is refused."""
        table, width, shape = self._table, len(self._table.columns), self._shape
        for row in rows:
            is_inside = row.line >= self._first_line
            first = _first_word(row) if is_inside and len(row.cells) == width else ""
            if first and first[0] not in "#%/\ufeff" and first not in self._head_starts:
                yield row
                continue
            row = shape.resplit(row)[0] if is_inside and row.extent else row
            why, is_doubtful = self._judge(row, width) if row.extent else (BLANK, False)
            if not why:
                yield row._replace(cells=(row.cells + [""] * width)[:width])
                continue
            if why not in (HEADER, BLANK) and shape.looks_like_data(row):
                why, is_doubtful = f"{why}, but it looks like data", True
            self._request.ledger.pass_over(table.line_word, why, table.at(row.line), is_doubtful)

    def may_repeat(self, block: bytes) -> bool:
        """Whether `block` holds a header such as site,2019,2020, which parses as a row."""
        return bool(self._shape.numbers(self._header)) and self._header.text[:-1].encode() in block

    def _judge(self, row: Row, width: int) -> tuple[str, bool]:
        """Why `row` is no row of data, and whether that is in doubt; no reason if it is one."""
        shape, keys, names, place = self._shape, _keys(row), self._names, self._table.at(row.line)
        fits, is_inside = len(row.cells) == width, row.line >= self._first_line
        is_head = _outline(row) in self._heads and (shape.words(row) or not shape.numbers(row))
        if row.line == self._header.line:
            return HEADER, False
        if is_inside and keys == names and not all(map(is_number, row.cells)):
            return "a repeat of the header", False
        is_comment = row.is_comment and (not fits or row.filled == 1 or shape.words(row))
        is_wordy, shared = shape.words(row) and not shape.numbers(row), {*keys} & {*names} - {""}
        has_names = len(shared) == len(keys) == width if is_comment else fits or keys[0] in shared
        if shared and has_names and is_wordy and row.filled > 1 and is_inside and not is_head:
            cause = f"{place}: a second header, {listed(row.cells)}, differs."
            raise InputError(cause, "Split the file there, or give both parts one header.")
        if is_comment:
            return "a comment", False
        if 0 < self._header.line < row.line < self._first_line:
            return "units, or more of the header", bool(is_wordy) and not is_units(row, shape, True)
        if not (is_inside or names) and self._splits_otherwise(row):
            return _OTHER_DELIMITER, True
        if not is_inside:
            return "above the table", not (names or row.is_comment or row.filled < width)
        if is_head:
            return "a repeat of a title or of the units", False
        if not fits and is_wordy and not shape.looks_like_data(row):
            return "text among the rows", True
        # Between spaces an empty cell leaves no trace, so a short row's cells may have shifted.
        if fits or (row.extent <= width and self._table.delimiter != SPACES):
            return "", False
        cause = f"{place}: there are {row.extent} cells, but the table has {width} columns."
        raise InputError(cause, "Fix the row. A cell that holds the delimiter needs double quotes.")

    def _splits_otherwise(self, row: Row) -> bool:
        splits = (row.split_by(one).cells for one in DELIMITERS if one != self._table.delimiter)
        return any(1 < len(s) == self._shape.width and not any(map(is_number, s)) for s in splits)

    def _find_columns(self, rows: list[Row]) -> None:
        shape, table, request, delimiter = self._shape, self._table, self._request, ""
        for at in reversed(range(len(rows))):
            row, own = shape.resplit(rows[at])
            if delimiter and len(row.cells) == 1:  # a header is split like the row below it
                row = row.split_by(delimiter)
            rows[at], delimiter = row, own
            if len(row.cells) == shape.width and shape.words(row) and not shape.numbers(row):
                break
        first, is_header = find_header(rows, shape, table, request)
        names, self._first_line, units = [""] * shape.width, first.line, []
        if is_header:
            below = [row for row in rows if row.line > first.line]
            rest = below[1:] if below and is_bracketed(below[0]) else below
            data = list(dropwhile(self._is_more_header, rest))
            units = below[0].cells if len(data) < len(below) else []
            self._header, self._first_line = first, data[0].line if data else rows[-1].line + 1
            data = [row for row in data if not row.is_comment and row.cells != first.cells]
            names, self._names = column_names(first, data, table, request), _keys(first)
        heads = [row for row in rows if row.line < self._first_line and row.line != first.line]
        self._heads = {_outline(r) for r in heads if shape.words(r) or not shape.numbers(r)}
        self._head_starts = {*map(str.lower, names), *map(_first_word, heads)}
        if "".join(units)[:1] == "#" and name_key(names[0]) not in request.column_keys:
            names[0] = names[0].lstrip("#")  # in capitals, it did not pass for a comment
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


def _first_word(row: Row) -> str:
    return (row.cells[0].strip() or next(filter(str.strip, row.cells), "").strip()).lower()


def _keys(row: Row) -> list[str]:
    """A row's names, without a comment's mark."""
    keys = [name_key(cell).strip('"#% ') for cell in row.cells[: row.extent]]
    return keys[1:] if row.is_comment and keys[:1] == [""] else keys


def _outline(row: Row) -> str:
    """What stays the same when a logger writes a line again, with a new date."""
    return re.sub(r"\d+", "0", "\n".join(_keys(row)))
