"""Rows of cells, and what a table's rows of data look like."""

import csv
import re
from collections.abc import Iterable
from itertools import compress
from statistics import multimode
from typing import Any, NamedTuple

from common.reading.text.cells import is_missing, is_number

SPACES = " "  # any run of spaces and tabs
DELIMITERS = ("\t", ";", ",", "|", SPACES)  # the earlier wins a tie
SAMPLE_ROWS = 400

_JUDGED_CELLS = 20_000
_TIME = r"\d+([-:/]\d+)+[.\d]*"
_COMMENT = re.compile(r"\s*(#(?![A-Z][A-Z/0]+[!?]?\s*$)|%\s|```)")  # but not #N/A or #DIV/0!


def split_lines(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str = ""  # as it stands in a text file

    @property
    def extent(self) -> int:
        """The number of cells up to the last one that holds anything."""
        return next((at for at in range(len(self.cells), 0, -1) if self.cells[at - 1].strip()), 0)

    @property
    def filled(self) -> int:
        return sum(1 for cell in self.cells if cell.strip())

    @property
    def is_comment(self) -> bool:
        is_marked = self.text.startswith(("% ", "// "))  # spaces may split the mark off
        return is_marked or bool(self.cells and _COMMENT.match(self.cells[0]))

    def split_by(self, delimiter: str) -> "Row":
        """A sheet's row has no text, and keeps its cells."""
        cells = next(split_lines([self.text[:100_000]], delimiter)) if self.text else self.cells
        return Row(self.line, cells, self.text)


class Shape:
    """Judged from the later half of some rows that are not empty: it is clear of any title."""

    def __init__(self, rows: list[Row]) -> None:
        rows = [row for row in rows if not row.is_comment] or rows
        rows = rows[len(rows) // 2 :]
        rows = rows[: max(5, _JUDGED_CELLS // len(rows[0].cells))]
        rows = [row for row in rows if any(map(is_number, row.cells))] or rows
        self.width = max(multimode(len(row.cells) for row in rows))
        self.extent = max(multimode(row.extent for row in rows))
        self.filled = max(multimode(row.filled for row in rows))
        columns = zip(*(row.cells for row in rows if len(row.cells) == self.width), strict=True)
        self.columns = [[c.strip() for c in cells if not is_missing(c)] for cells in columns]
        self.is_numeric = [0 < len(c) <= 2 * sum(map(is_number, c)) for c in self.columns]
        numeric, first = compress(self.columns, self.is_numeric), self.columns[0]
        self.is_whole = [[cell.lstrip("+-").isdecimal() for cell in cells] for cells in numeric]
        self.is_numbered = all(map(str.isdecimal, first)) and len(set(first)) == len(first)

    def numbers(self, row: Row) -> list[str]:
        """The numbers that `row` holds in the numeric columns."""
        return [c.strip() for c in compress(row.cells, self.is_numeric) if is_number(c)]

    def words(self, row: Row) -> list[str]:
        cells = compress(row.cells, self.is_numeric)
        return [c.strip() for c in cells if not is_number(c) and not is_missing(c)]

    def is_title(self, row: Row) -> bool:
        is_lone = row.filled == 1 < self.filled and not is_number("".join(row.cells))
        return row.is_comment or is_lone or (row.extent != self.extent and not self.numbers(row))

    def is_odd(self, row: Row) -> bool:
        """It counts something, as a title does, where the table holds only fractions."""
        return all(map(str.isdecimal, self.numbers(row))) and not any(map(any, self.is_whole))

    def looks_like_data(self, row: Row) -> bool:
        """It has a number where the table has them or, however it is split, mostly numbers."""
        tokens = re.findall(r"[^\s,;|]*\w[^\s,;|]*", re.sub(_TIME, "", " ".join(row.cells)))
        number = re.compile(r"\W*\d|.*\d\.\d" if tokens[1:] else r"\W*\d")  # gain=1.5 is a note
        numbers = sum(bool(number.match(token)) for token in tokens)
        fits = len(self.numbers(row)) > len(self.words(row)) and row.extent >= self.extent
        return fits or 2 * numbers > len(tokens)

    def resplit(self, row: Row) -> tuple[Row, str]:
        """A row that only another delimiter makes a row of this table, and that delimiter."""
        is_short = row.text and len(row.cells) < self.width and not row.is_comment
        is_fraction = is_short and is_number(row.text) and not all(map(all, self.is_whole))
        for delimiter in DELIMITERS if is_short else ():
            new = row.split_by(delimiter)
            # "Survey 2024" and "150 4" are titles.
            least = 1 if delimiter != SPACES else self.width + 1 if self.is_odd(new) else 2
            fits = len(new.cells) == self.width and len(self.numbers(new)) >= least
            if fits and not (self.words(new) or (delimiter == "," and is_fraction)):
                return new, delimiter
        return row, ""
