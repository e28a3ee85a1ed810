"""CSV and its kin."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

import numpy as np

from common import limits
from common.errors import InputError
from common.reading.arff import ARFF_DIALECT, read_attributes
from common.reading.bulk import parse_block
from common.reading.cell_columns import Collector
from common.reading.delimiter import SEP_LINE, find_delimiter
from common.reading.layout import Layout
from common.reading.rows import SAMPLE_ROWS, SPACES, Row, split_lines
from common.reading.table import Request, Table, check_limits

BULK_CELLS = 400_000  # fewer are read sooner than polars is imported, and in less memory
BLOCK_CHARACTERS = 2**20
# A terminal's stamp, such as "09:15:00.250 -> " or "[12.5] ".
_STAMP = r"(?m)^(?:[\d/. T-]*\d:\d\d[\d:.]* ?(?:->|>|:(?= ))|\[[\w/:. -]*\d[\w/:. -]*\]:?) *"


class DelimitedText:
    def __init__(self, file: IO[str], label: str, request: Request) -> None:
        self._file, self._request = file, request
        self._table = Table(label, line_word="line")
        self._delimiter, self._next_line, self._has_stamps = ",", 1, False
        self._dialect: dict[str, Any] = {"quotechar": '"'}

    def read(self, line_count: int, is_arff: bool) -> Table:
        table, request = self._table, self._request
        if is_arff:
            self._next_line += read_attributes(iter(self._read, ""), table, request)
        lines = self._first_lines()
        stamped = sum(bool(re.match(_STAMP + r"[-+\d.]+ *[,;\t|]", line)) for line in lines)
        if 2 * stamped > sum(any(map(str.isdigit, line)) for line in lines):
            self._has_stamps = True
            lines = list(map(self._unstamped, lines))
        if is_arff:
            self._dialect = ARFF_DIALECT | ({"quotechar": '"'} if ',"' in ",".join(lines) else {})
            self._delimiter = "," if any("," in line for line in lines) else SPACES
        else:
            self._delimiter = find_delimiter(lines, request, table.label)
        if lines and SEP_LINE.fullmatch(lines[0]):
            request.ledger.pass_over("line", "it declares the delimiter", [table.at(1)])
            lines, self._next_line = lines[1:], 2
        sample = list(self._rows(lines))
        layout = Layout(table, sample, request, self._delimiter)
        into = Collector(table, request, "." if is_arff else None, self._delimiter == ";")
        check_limits(table.label, values=(line_count - SAMPLE_ROWS) * len(into.numbers))
        into.add_rows(layout.rows_of_data(sample))
        is_large = line_count * len(table.columns) > BULK_CELLS
        while text := self._read(BLOCK_CHARACTERS if is_large else BLOCK_CHARACTERS // 16):
            quote = self._dialect["quotechar"]
            if is_large and (columns := parse_block(text, self._delimiter, quote, into)):
                count = len(columns[min(into.plain_columns())])
                last_row = next(split_lines(text[-999:].splitlines()[-1:], self._delimiter))
                into.add(np.arange(count) + self._next_line, columns, last_row)
                self._next_line += count
            else:
                into.add_rows(layout.rows_of_data(self._rows(list(io.StringIO(text)))))
        return into.finish()

    def _first_lines(self) -> list[str]:
        lines: list[str] = []
        filled = size = 0
        while filled < SAMPLE_ROWS and size < 4 * limits.MAX_LINE_LENGTH and (line := self._read()):
            lines.append(line)
            filled += bool(line.strip(",; \t\n"))
            size += len(line) + 50  # an empty line costs memory too
        return lines

    def _read(self, size: int = 0) -> str:
        """`size` characters, and on to the end of a line."""
        text, rest = self._file.read(size), self._file.readline(limits.MAX_LINE_LENGTH + 1)
        check_limits(self._table.label, line_length=len(rest))
        if not (text := text + rest):
            return ""
        # Fixed-width exports pad with NULs, and DOS ends a file with ^Z.
        if not text.endswith("\n") or text.endswith("\x1a\n"):
            text = text.removesuffix("\n").rstrip("\x1a") + "\n"
        return self._unstamped(text.replace("\0", " "))

    def _unstamped(self, text: str) -> str:
        if self._has_stamps:
            text, count = re.subn(_STAMP, "", text)
            places = [self._table.label] * (count > 0)
            self._request.ledger.pass_over("time stamp", "before a row", places, count=count)
        return text

    def _rows(self, lines: list[str]) -> Iterator[Row]:
        """The rows that begin in `lines`. A quoted cell may run on past them."""
        count, first_line, done = len(lines), self._next_line, 0

        def more_lines() -> Iterator[str]:
            while line := self._read():
                lines.append(line)
                yield line

        if "escapechar" in self._dialect:  # ARFF's comments may hold any quotes
            lines = [re.sub(r"^\s*%.*", "# comment", line) for line in lines]
        reader = split_lines(chain(lines[:], more_lines()), self._delimiter, **self._dialect)
        try:
            while done < count:
                cells = next(reader)
                if reader.line_num > done + 1 or (cells and cells[-1].endswith("\n")):
                    # A stray quote would swallow the rows below, so such a cell must be exact.
                    own = lines[done : reader.line_num]
                    own = own if self._delimiter == SPACES else [re.sub('" +', '"', o) for o in own]
                    list(split_lines(own, self._delimiter, strict=True, **self._dialect))
                yield Row(first_line + done, cells, lines[done])
                done = reader.line_num
        except csv.Error:
            raise InputError(
                f"{self._table.at(first_line + done)}: a quote is never closed, or a cell is "
                f"longer than {csv.field_size_limit():,} characters.",
                'Close the quote. Inside a quoted cell, write it twice ("").',
            ) from None
        self._next_line = first_line + done
