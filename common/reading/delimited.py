"""CSV and its kin."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TextIO

import numpy as np

from common import limits
from common.errors import InputError
from common.reading.delimiter import SEP_LINE, SPACES, find_delimiter, split_lines
from common.reading.encoding import STRAY_BYTES, detect_encoding
from common.reading.layout import SAMPLE_ROWS, Row, find_layout
from common.reading.messages import quoted
from common.reading.table import Request, Table, check_size
from common.reading.text_columns import Block, block_of, read_blocks

_BLOCK_CHARACTERS = 2**17  # small enough for its cells to stay in the processor's cache
_MIN_BLOCK_ROWS = 64  # in a wide table, so that each column's share is worth a call


def read_delimited(path: Path, label: str, request: Request) -> Table:
    cure = request.cure(
        "If that is wrong, name the encoding, as in --set data.encoding=cp1250.",
        "If that is wrong, save it as UTF-8.",
    )
    line_count = _line_count(path)
    check_size(label, line_count - SAMPLE_ROWS, 0, 0)
    encoding = request.options.encoding
    if encoding is None:
        encoding = detect_encoding(_bytes_of(path), label, cure)
    errors = "strict" if request.options.encoding else STRAY_BYTES
    try:
        with path.open(encoding=_codec(encoding), errors=errors) as file:
            return _Text(file, label).read(request, line_count)
    except UnicodeError:
        raise InputError(f"{label} is not text in the encoding {encoding}.", cure) from None


def _bytes_of(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(partial(file.read, 2**18), b"")


def _line_count(path: Path) -> int:
    """Counted first, so that a file past the limits is refused before any memory is spent."""
    count = 0
    for block in _bytes_of(path):
        count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        if count > limits.MAX_ROWS + SAMPLE_ROWS:
            break
    return count


def _codec(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"data.encoding cannot be {quoted(encoding)}.",
            "It must be a text encoding, such as utf-8, utf-16, cp1252 or shift_jis.",
        ) from None
    return "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding


def _tidy(text: str) -> str:
    """End the last line. Fixed-width exports pad with NULs, and DOS ends a file with ^Z."""
    return text.replace("\0", " ").removesuffix("\n").rstrip("\x1a") + "\n"


class _Text:
    def __init__(self, file: TextIO, label: str) -> None:
        self._file = file
        self._label = label
        self._delimiter = ","
        self._next_line = 1

    def read(self, request: Request, line_count: int) -> Table:
        lines = self._first_lines()
        self._delimiter = find_delimiter(lines, request, self._label)
        sample = list(self._rows(lines))
        if lines and SEP_LINE.fullmatch(lines[0]):
            del sample[0]
        layout = find_layout(sample, request, self._label, "line")
        width = len(layout.names)
        wanted = sum(map(request.wants_numbers, layout.names))
        check_size(self._label, 0, 0, (line_count - SAMPLE_ROWS) * wanted)
        first_rows = [row for row in sample if row.line >= layout.first_line]
        blocks = chain([self._block(first_rows, width)], self._blocks(width)) if width else ()
        mark = request.options.decimal or (";" if self._delimiter == ";" else None)
        return read_blocks(Table(self._label, line_word="line"), layout, blocks, request, mark)

    def _first_lines(self) -> list[str]:
        lines: list[str] = []
        filled = size = 0
        while filled < SAMPLE_ROWS and size < 4 * limits.MAX_LINE_LENGTH and (line := self._line()):
            lines.append(line)
            filled += bool(line.strip(",; \t\n"))
            size += len(line) + 50  # an empty line costs memory too
        return lines

    def _line(self) -> str:
        line = self._file.readline(limits.MAX_LINE_LENGTH + 1)
        if len(line) > limits.MAX_LINE_LENGTH:
            raise InputError(
                f"{self._label} has a line of more than {limits.MAX_LINE_LENGTH:,} characters, "
                "which is the limit.",
                "Each line is one point: transpose the table if need be.",
            )
        return _tidy(line) if line else ""

    def _blocks(self, width: int) -> Iterator[Block]:
        size = max(_BLOCK_CHARACTERS, min(16 * width * _MIN_BLOCK_ROWS, limits.MAX_LINE_LENGTH))
        while text := self._file.read(size):
            text = _tidy(text + self._line())
            count = text.count("\n")
            split = self._split_quoted if '"' in text else self._split_plain
            columns = split(text, count, width)
            if columns is None or ("#" in text and "#" in "".join(columns[0])):
                yield self._block(self._rows(list(io.StringIO(text))), width)
            else:
                yield Block(range(self._next_line, self._next_line + count), columns)
                self._next_line += count

    def _split_plain(self, text: str, count: int, width: int) -> Sequence[Sequence[str]] | None:
        """The columns of `count` lines at once; None unless each line is one whole row."""
        delimiter = self._delimiter
        # Each line's end becomes a cell of its own, and must turn up after every `width` cells.
        text = text.replace("\n", f"{delimiter}\n{delimiter}")
        if delimiter == SPACES:
            cells = list(filter(None, text.replace("\t", " ").split(" ")))
        else:
            cells = text.split(delimiter)
            cells.pop()
        if len(cells) != count * (width + 1) or cells[width :: width + 1].count("\n") != count:
            return None
        return [cells[at :: width + 1] for at in range(width)]

    def _split_quoted(self, text: str, count: int, width: int) -> Sequence[Sequence[str]] | None:
        try:
            rows = list(split_lines(io.StringIO(text), self._delimiter, strict=True))
        except csv.Error:
            return None
        if len(rows) != count or set(map(len, rows)) != {width}:
            return None
        return list(zip(*rows, strict=True))

    def _block(self, rows: Iterable[Row], width: int) -> Block:
        # Between spaces an empty cell leaves no trace, so a short row's cells may have shifted.
        return block_of(rows, width, f"{self._label}, line", may_be_short=self._delimiter != SPACES)

    def _rows(self, lines: list[str]) -> Iterator[Row]:
        """The rows that begin in `lines`. A quoted cell may run on past them."""
        count, first_line = len(lines), self._next_line

        def more_lines() -> Iterator[str]:
            while line := self._line():
                lines.append(line)
                yield line

        reader = split_lines(chain(lines[:], more_lines()), self._delimiter)
        done = 0
        try:
            while done < count:
                cells = next(reader)
                if reader.line_num > done + 1 or (cells and cells[-1].endswith("\n")):
                    self._check_quotes(lines[done : reader.line_num])
                yield Row(first_line + done, cells)
                done = reader.line_num
        except csv.Error:
            raise InputError(
                f"{self._label}, line {first_line + done}: a double quote is never closed, or a "
                f"cell is longer than {csv.field_size_limit():,} characters.",
                'Close the quote. Inside a quoted cell, write it twice ("").',
            ) from None
        self._next_line = first_line + done

    def _check_quotes(self, lines: list[str]) -> None:
        """A stray quote would swallow the rows below, so a cell of several lines must be exact."""
        if self._delimiter != SPACES:
            lines = [re.sub(r'" +', '"', line) for line in lines]
        list(split_lines(lines, self._delimiter, strict=True))
