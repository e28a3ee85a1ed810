"""CSV and its kin."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from itertools import chain, islice, tee
from typing import Any

import numpy as np

from common import limits
from common.errors import InputError
from common.reading.table import ReadRequest, Table, check_limits
from common.reading.text.arff import as_csv, read_attributes
from common.reading.text.bulk import parse_block
from common.reading.text.cell_columns import Collector
from common.reading.text.delimiter import SEP_LINE, find_delimiter
from common.reading.text.layout import LineSorter
from common.reading.text.rows import SAMPLE_ROWS, SPACES, Row, split_lines

# Fewer cells are read sooner than polars loads. A node spares its 45 MB for as long as it can.
BULK_CELLS, NODE_BULK_CELLS = 400_000, 8_000_000
BULK_BYTES, _BY_LINE_BYTES = 2**22, 2**16
# A terminal's stamp, such as "09:15:00.250 -> " or "[12.5] ".
_STAMP = r"(?m)^(?:[\d/. T-]*\d:\d\d[\d:.]*Z? ?(?:->|>|:(?= ))|\[[\w/:. -]*\d[\w/:. -]*\]:?) *"


class DelimitedText:
    def __init__(self, file: Any, label: str, request: ReadRequest) -> None:
        self._file, self._errors, self._request = file, file.errors, request
        self._table, self._next_line = Table(label, line_word="line"), 1
        self._rewrite: Callable[[str], str] = str  # into plain CSV, line for line

    def read(self, line_count: int, is_arff: bool) -> Table:
        table, request, file = self._table, self._request, self._file
        if is_arff:
            self._next_line += read_attributes(iter(self._line, ""), table, request)
            self._rewrite = as_csv
        lines = self._first_lines()
        stamped = sum(bool(re.match(_STAMP + r"[-+\d.]+ *[,;\t|]", line)) for line in lines)
        if 2 * stamped > sum(any(map(str.isdigit, line)) for line in lines):
            self._rewrite = self._unstamped
            lines = list(map(self._unstamped, lines))
        has_commas = is_arff and any("," in line for line in lines if line[0] != "#")
        table.delimiter = "," if has_commas else find_delimiter(lines, request, table.label)
        if lines and SEP_LINE.fullmatch(lines[0]):
            request.ledger.pass_over("line", "it declares the delimiter", table.at(1), False)
            lines, self._next_line = lines[1:], 2
        sample = list(self._rows(lines))
        layout = LineSorter(table, sample, request)
        into = Collector(table, request, "." if is_arff else None, line_count)
        into.add_rows(layout.rows_of_data(sample))
        least_cells = NODE_BULK_CELLS if request.is_node else BULK_CELLS
        is_large = line_count * len(table.columns) > least_cells and find_spec("polars")
        is_plain = file.encoding == "utf-8-sig" and file.newlines in ("\n", "\r\n")
        if is_large and is_plain and self._rewrite is str and (at := file.tell()) < 2**63:
            self._file = file.buffer  # decoding the rest would take a third of the time
            self._file.seek(at)
        while block := self._block(BULK_BYTES if is_large else _BY_LINE_BYTES):
            if is_large and not layout.may_repeat(block) and (columns := parse_block(block, into)):
                first = self._next_line
                self._next_line += len(columns[min(into.plain_columns())])
                tail = self._lines(block[block.rfind(b"\n", 0, -1) + 1 :])
                last_row = next(split_lines(tail, table.delimiter))
                into.add(np.arange(first, self._next_line), columns, last_row)
            else:
                into.add_rows(layout.rows_of_data(self._rows(self._lines(block))))
        return into.finish()

    def _first_lines(self) -> list[str]:
        lines, filled, size = list[str](), 0, 0
        while filled < SAMPLE_ROWS and size < 4 * limits.MAX_LINE_LENGTH and (line := self._line()):
            lines.append(line)
            filled += bool(line.strip(",; \t\n"))
            size += len(line) + 50  # an empty line costs memory too
        return lines

    def _block(self, size: int) -> bytes:
        """`size` characters and on to the end of a line, in UTF-8."""
        if isinstance(file := self._file, io.BufferedReader):  # looking ahead spares a copy
            file.seek(size, io.SEEK_CUR)
            rest = file.readline(limits.MAX_LINE_LENGTH + 1)
            file.seek(-size - len(rest), io.SEEK_CUR)
            block = file.read(size + len(rest))
        else:
            block = file.read(size) + (rest := file.readline(limits.MAX_LINE_LENGTH + 1))
        check_limits(self._table.label, line_length=len(rest))
        data: bytes = block if isinstance(block, bytes) else self._rewrite(block).encode()
        return data + b"\n" if block and not data.endswith(b"\n") else data

    def _lines(self, block: bytes) -> list[str]:
        """Fixed-width exports pad with NULs, and DOS ends a file with ^Z."""
        text = block.decode(errors=self._errors).replace("\0", " ").replace("\x1a", "")
        return list(io.StringIO(text, newline=None))

    def _line(self) -> str:
        return "".join(self._lines(self._block(0)))

    def _unstamped(self, text: str) -> str:
        text, count = re.subn(_STAMP, "", text)
        self._request.ledger.pass_over("time", "it stamps a row", self._table.label, False, count)
        return text

    def _rows(self, lines: list[str]) -> Iterator[Row]:
        """The rows that begin in `lines`. A quoted cell may run on past them."""
        first_line, done, delimiter = self._next_line, 0, self._table.delimiter
        ahead, behind = tee(chain(lines, iter(self._line, "")))
        reader = split_lines(ahead, delimiter)
        try:
            while done < len(lines):
                cells, text = next(reader), next(behind)
                if reader.line_num > done + 1 or (cells and cells[-1].endswith("\n")):
                    # A stray quote would swallow the rows below, so such a cell must be exact.
                    own = [text, *islice(behind, reader.line_num - done - 1)]
                    own = own if delimiter == SPACES else [re.sub('" +', '"', one) for one in own]
                    list(split_lines(own, delimiter, strict=True))
                yield Row(first_line + done, cells, text)
                done = reader.line_num
        except csv.Error:
            fault = f"a quote is never closed, or holds over {csv.field_size_limit():,} characters"
            cure = 'Close the quote. Inside a quoted cell, write it twice ("").'
            raise InputError(f"{self._table.at(first_line + done)}: {fault}.", cure) from None
        self._next_line = first_line + done
