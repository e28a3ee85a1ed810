"""CSV and its kin."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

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
BLOCK_BYTES = 2**22
_PIECE_BYTES = 2**17
_PIECE = rb"(?s).{1,%d}(?:(?<=\n)|[^\n]*\n)" % _PIECE_BYTES
# A terminal's stamp, such as "09:15:00.250 -> " or "[12.5] ".
_STAMP = r"(?m)^(?:[\d/. T-]*\d:\d\d[\d:.]* ?(?:->|>|:(?= ))|\[[\w/:. -]*\d[\w/:. -]*\]:?) *"


class DelimitedText:
    def __init__(self, file: Any, label: str, request: Request) -> None:
        self._file, self._request = file, request
        self._table, self._errors = Table(label, line_word="line"), file.errors
        self._delimiter, self._next_line, self._has_stamps = ",", 1, False
        self._dialect: dict[str, Any] = {"quotechar": '"'}

    def read(self, line_count: int, is_arff: bool) -> Table:
        table, request = self._table, self._request
        if is_arff:
            self._next_line += read_attributes(iter(self._line, ""), table, request)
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
        into = Collector(table, request, "." if is_arff else None, self._delimiter, line_count)
        into.add_rows(layout.rows_of_data(sample))
        is_large, file = line_count * len(table.columns) > BULK_CELLS, self._file
        is_plain = file.encoding == "utf-8-sig" and file.newlines in ("\n", "\r\n")
        if is_large and is_plain and not self._has_stamps and (at := file.tell()) < 2**63:
            self._file = file.buffer  # decoding the rest would take a third of the time
            self._file.seek(at)
        while block := self._block(BLOCK_BYTES if is_large else _PIECE_BYTES):
            if not (is_large and self._add_in_bulk(block, into)):
                # One odd line need not slow all. Lines that hold quotes may belong together.
                can_split = self._dialect["quotechar"].encode() not in block
                for piece in re.findall(_PIECE, block) if can_split else [block]:
                    if not (is_large and can_split and self._add_in_bulk(piece, into)):
                        into.add_rows(layout.rows_of_data(self._rows(self._lines(piece))))
        return into.finish()

    def _add_in_bulk(self, block: bytes, into: Collector) -> bool:
        if columns := parse_block(block, self._delimiter, self._dialect, into):
            first = self._next_line
            self._next_line += len(columns[min(into.plain_columns())])
            last_line = block[-999:].decode(errors="replace").splitlines()[-1:]
            last_row = next(split_lines(last_line, self._delimiter))
            into.add(np.arange(first, self._next_line), columns, last_row)
        return bool(columns)

    def _first_lines(self) -> list[str]:
        lines: list[str] = []
        filled = size = 0
        while filled < SAMPLE_ROWS and size < 4 * limits.MAX_LINE_LENGTH and (line := self._line()):
            lines.append(line)
            filled += bool(line.strip(",; \t\n"))
            size += len(line) + 50  # an empty line costs memory too
        return lines

    def _block(self, size: int) -> bytes:
        """`size` characters and on to the end of a line, in UTF-8."""
        block, rest = self._file.read(size), self._file.readline(limits.MAX_LINE_LENGTH + 1)
        check_limits(self._table.label, line_length=len(rest))
        block += rest
        data: bytes = block if isinstance(block, bytes) else self._unstamped(block).encode()
        if block and not data.endswith(b"\n"):
            data += b"\n"
        return data

    def _lines(self, block: bytes) -> list[str]:
        """Fixed-width exports pad with NULs, and DOS ends a file with ^Z."""
        text = block.decode(errors=self._errors).replace("\0", " ").replace("\x1a", "")
        return list(io.StringIO(text, newline=None))

    def _line(self) -> str:
        return "".join(self._lines(self._block(0)))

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
            while line := self._line():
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
