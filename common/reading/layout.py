"""Where a table's header and rows are, judged from its first rows."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from common.errors import InputError
from common.reading.cells import is_missing, is_number
from common.reading.messages import listed
from common.reading.names import name_key, trimmed
from common.reading.table import Request, check_size

log = logging.getLogger("airmeans")

SAMPLE_ROWS = 400
_JUDGED_CELLS = 20_000
_COMMENT = re.compile(r"\s*(#(?![A-Z][A-Z/0]+[!?]?\s*$)|%\s|```)")  # but not #N/A or #DIV/0!
_UNIT = re.compile(r"\s*(\[.*\]|\(\D.*\)|-|)\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells up to the last one that holds anything."""
        count = len(self.cells)
        while count and not self.cells[count - 1].strip():
            count -= 1
        return count

    @property
    def filled(self) -> int:
        return sum(1 for cell in self.cells if cell.strip())

    @property
    def is_comment(self) -> bool:
        return bool(self.cells and _COMMENT.match(self.cells[0]))

    @property
    def is_units(self) -> bool:
        return all(map(_UNIT.fullmatch, self.cells))


@dataclass(frozen=True)
class Layout:
    names: list[str]  # one for each column; empty where the file gives none
    first_line: int  # rows of data stand on this line or later


def find_layout(sample: Sequence[Row], request: Request, label: str, line_word: str) -> Layout:
    rows = [row for row in sample if row.extent]
    if not rows:
        return Layout([], 1)
    check_size(label, 0, max(len(row.cells) for row in rows), 0)
    body = _Body(rows, request)
    # The header is among the rows down to the first that is plainly data.
    top_count = next((i + 1 for i, row in enumerate(rows) if body.is_plain_data(row)), len(rows))
    top = rows[:top_count]
    first = next((row for row in top if not body.is_title(row)), top[-1])
    header = None
    if request.options.header is not False:
        # A title such as "Survey, 2024" can pass for data, so names are sought a little further.
        further = [row for row in rows[top_count:][:2] if not body.numbers_and_words(row)[0]]
        header = _named_header(top + further, body, request)
        header = header or _text_header(top, body, label, line_word)
        if header is None and (
            request.options.header or _is_numeric_header(first, body, request, label, line_word)
        ):
            header = first
    start = (header or first).line
    if rows[0].line < start:
        log.info("%s: the table starts on %s %d.", label, line_word, start)
    if header is None:
        return Layout([""] * body.width, start)
    below = [row for row in rows if row.line > start and not row.is_comment]
    if below and below[0].is_units:
        start = below.pop(0).line
    return Layout(_names(header, below, body), start + 1)


class _Body:
    """What the rows of data look like. The sample's later half is clear of any title."""

    def __init__(self, rows: list[Row], request: Request) -> None:
        self._request = request
        rows = [row for row in rows if not row.is_comment] or rows
        rows = rows[len(rows) // 2 :]
        self.rows = rows[: max(5, _JUDGED_CELLS // len(rows[0].cells))]
        self.width = _commonest([len(row.cells) for row in self.rows])
        self.extent = _commonest([row.extent for row in self.rows])
        self.filled = _commonest([row.filled for row in self.rows])
        self.numeric = [at for at in range(self.width) if self._is_numeric(at)]
        first = self.column(0)
        self.is_numbered = all(map(str.isdecimal, first)) and len(set(first)) == len(first)

    def column(self, position: int) -> list[str]:
        cells = (row.cells[position] for row in self.rows if position < len(row.cells))
        return [cell.strip() for cell in cells if not is_missing(cell)]

    def numbers_and_words(self, row: Row) -> tuple[list[str], list[str]]:
        """What `row` holds in the numeric columns."""
        cells = [row.cells[at].strip() for at in self.numeric if at < len(row.cells)]
        numbers = [cell for cell in cells if is_number(cell)]
        return numbers, [cell for cell in cells if not is_number(cell) and not is_missing(cell)]

    def is_plain_data(self, row: Row) -> bool:
        numbers, words = self.numbers_and_words(row)
        return bool(numbers) and not words and row.filled >= self.filled and not row.is_comment

    def is_title(self, row: Row) -> bool:
        if row.is_comment or (row.extent != self.extent and not self.numbers_and_words(row)[0]):
            return True
        return row.filled == 1 < self.filled and not is_number("".join(row.cells))

    def uncommented(self, row: Row) -> Row:
        """numpy writes the header as a comment; but a name may begin with # or % too."""
        if not row.is_comment:
            return row
        first, *rest = row.cells
        # A lone # may also head a column of row numbers.
        if len(first.strip()) == 1 and (row.extent > self.extent or not self.is_numbered):
            return Row(row.line, rest)
        request = self._request
        is_name = name_key(first) in request.column_keys or re.match(r"\s*(%|# of )", first)
        if is_name or (request.is_init and request.options.header):
            return row
        return Row(row.line, [first.strip()[1:], *rest])

    def _is_numeric(self, position: int) -> bool:
        cells = self.column(position)
        return 0 < len(cells) <= 2 * sum(map(is_number, cells))


def _commonest(counts: list[int]) -> int:
    return max(Counter(counts).items(), key=lambda pair: pair[::-1])[0]


def _named_header(top: list[Row], body: _Body, request: Request) -> Row | None:
    """The row that holds the names asked for, even if they are numbers."""
    for row in top:
        keys = set(map(name_key, body.uncommented(row).cells))
        has_names = bool(request.column_keys) and request.column_keys <= keys
        fits = len(body.uncommented(row).cells) == body.width
        if fits and (has_names or request.device_key in keys):
            return row
    return None


def _text_header(top: list[Row], body: _Body, label: str, line_word: str) -> Row | None:
    """The row that best fits the table's width, among those with words over the numbers."""
    if not body.numeric:
        return max(top, key=lambda row: (not row.is_comment, row.filled))
    ranked = []
    for row in top:
        bare = body.uncommented(row)
        numbers, words = body.numbers_and_words(bare)
        is_lone_title = bare.filled == 1 < body.filled and bare.extent < body.extent
        if numbers or not words or is_lone_title or (row.is_comment and bare.extent != body.extent):
            continue
        unnamed = int(body.is_numbered and bare.extent + 1 == body.extent)  # see _names
        misfit = min(abs(bare.extent + unnamed - body.extent), abs(bare.extent - body.width))
        is_distinct = len(set(words)) == len(words)
        ranked.append(
            (
                (not row.is_units, -misfit, not row.is_comment, bare.filled + unnamed, is_distinct),
                row,
            )
        )
    if not ranked:
        return None
    best = max(rank for rank, _ in ranked)
    *others, header = [row for rank, row in ranked if rank == best]
    if others and others[-1].line == header.line - 1:
        log.warning(
            "%s: %s %d is read as the header, and the %s above it as a title.",
            *(label, line_word, header.line, line_word),
        )
    return header


def _is_numeric_header(row: Row, body: _Body, request: Request, label: str, word: str) -> bool:
    """Judge a first row that holds numbers: years or pandas' 0, 1, 2 can be names too."""
    numbers, words = body.numbers_and_words(row)
    counts = [int(cell) for cell in numbers if cell.isdecimal() and len(cell) < 10]
    steps = {after - before for before, after in pairwise(counts)}
    is_series = len(counts) == len(numbers) > 1 and len(steps) == 1 and min(steps) > 0
    if is_series and (words or (counts[0] == 0 and not row.cells[0].strip() and body.column(0))):
        return True
    rest_has_fractions = all(
        any(not cell.lstrip("+-").isdecimal() for cell in body.column(at)) for at in body.numeric
    )
    is_pandas = is_series and counts[:2] == [0, 1]
    is_years = is_series and counts[0] >= 1900 and counts[-1] <= 2100
    if words or (rest_has_fractions and (is_pandas or is_years or (is_series and len(counts) > 4))):
        raise InputError(
            f"{label}, {word} {row.line}: {listed(row.cells, 8)} could be a header or a point.",
            request.cure(
                "Say which with --set data.header=true or --set data.header=false.",
                "Put the features' names in the first row, and only numbers below it.",
            ),
        )
    if is_pandas and not request.is_init:
        log.warning(
            "%s, %s %d is read as a point. If it is a header, use --set data.header=true.",
            *(label, word, row.line),
        )
    return False


def _names(header: Row, below: list[Row], body: _Body) -> list[str]:
    names = [trimmed(cell) for cell in body.uncommented(header).cells]
    # R's write.table gives the column of row names no header cell at all.
    if below and all(row.extent == len(names) + 1 for row in below):
        labels = [row.cells[0].strip() for row in below]
        is_counted = all(map(str.isdecimal, labels)) or not any(map(is_number, labels))
        if is_counted and len(set(labels)) == len(labels):
            return ["", *names]
    return names
