"""From blocks of cells to columns of numbers and labels, in bounded working memory."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress, islice
from typing import Any

import numpy as np

from common.arrays import Floats, Ints
from common.errors import InputError
from common.reading.table import Flaw, ReadRequest, Table, check_limits
from common.reading.text.cells import OTHER_MARK, is_missing, read_number, read_plain_numbers
from common.reading.text.rows import SAMPLE_ROWS, Row
from common.wording import quoted

Cells = Any  # a list of texts; numbers in an array; or each row's place in a list, and that list

_WORDS = {".": "point", ",": "comma"}
_MARK_CURE = "Name the decimal mark with --set data.decimal=. or --set data.decimal=, (for 1,5)."
TOTAL_WORDS = ("total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average")
_SURELY_TEXT = 1000  # cells of text, after which a column with few numbers is read no further
_VOTERS = 100  # cells of each column
_BLOCK_CELLS = 5000


class Collector:
    """Fills `table`. Until a decimal mark is known, each block's cells vote on it."""

    def __init__(
        self, table: Table, request: ReadRequest, mark: str | None, about_rows: int
    ) -> None:
        self.table, self.mark = table, request.options.decimal or mark
        self._request, self._cure = request, request.cure(_MARK_CURE)
        names, is_bare = list(enumerate(c.name for c in table.columns)), not table.has_header
        wanted = [at for at, name in names if request.wants_numbers(name) or is_bare]
        check_limits(table.label, values=(about_rows - SAMPLE_ROWS) * len(wanted))
        self.numbers = {at: np.empty(about_rows) for at in wanted}
        owners = [at for at, name in names if request.wants_labels(name)]
        self.labels = {at: (np.empty(about_rows, np.int32), dict[str, int]()) for at in owners}
        self._doubts: dict[int, Flaw] = {}  # the first cell like 1,234 that was read as thousands
        self._spelt: set[int] = set()  # columns that have held more than plain numbers
        table.lines, self._ends_in_total = np.empty(about_rows, np.int32), False

    def plain_columns(self) -> set[int]:
        return set(self.numbers) - self._spelt - set(self.labels)

    def add_rows(self, rows: Iterable[Row]) -> None:
        rows, size = iter(rows), max(SAMPLE_ROWS, _BLOCK_CELLS // max(len(self.table.columns), 1))
        while block := list(islice(rows, size)):
            lines, cells, _ = zip(*block, strict=True)
            self.add(np.array(lines), list(map(list, zip(*cells, strict=True))), cells[-1])

    def add(self, lines: Ints, columns: list[Cells], last_row: Sequence[str]) -> None:
        table, count = self.table, self.table.row_count + len(lines)
        texts = {at: columns[at] for at in self.numbers if isinstance(columns[at], list)}
        self.mark = self.mark or self._vote(lines, texts.values())
        for at in list(self.numbers):
            values = self._values(at, texts[at]) if at in texts else columns[at]
            table.columns[at].number_count += len(values) - int(np.count_nonzero(np.isnan(values)))
            self._store(self.numbers[at], values)
            if table.columns[at].text_count > _SURELY_TEXT + 10 * table.columns[at].number_count:
                del self.numbers[at]
        for at, (stored, codes) in self.labels.items():
            places, names = columns[at] if isinstance(columns[at], tuple) else (..., columns[at])
            own = [codes.setdefault(name.strip(), len(codes)) for name in names]
            self._store(stored, np.array(own, np.int32)[places])
            check_limits(table.label, devices=len(codes))
        self._store(table.lines, lines)
        self._ends_in_total = any(cell.strip(" :").casefold() in TOTAL_WORDS for cell in last_row)
        table.row_count = count
        check_limits(table.label, rows=count, values=count * len(self.numbers))

    def _store(self, stored: Any, more: Any) -> None:
        if (stop := self.table.row_count + len(more)) > len(stored):
            stored.resize(stop + len(stored) // 4, refcheck=False)
        stored[self.table.row_count : stop] = more

    def finish(self) -> Table:
        table, request = self.table, self._request
        for at, (stored, codes) in self.labels.items():
            table.columns[at].labels = stored[: table.row_count], list(codes)
        for at in self.numbers:
            column, doubt = table.columns[at], self._doubts.get(at)
            column.values = values = self.numbers[at][: table.row_count]
            if doubt and not (request.options.decimal or column.flaw):
                if np.any(values > np.floor(values)):  # among 2.5 and 3.1, 1,234 is likelier a slip
                    column.flaw = doubt
                else:
                    place = f"{table.place(doubt.row)}: in {quoted(doubt.cell)}"
                    request.ledger.doubt(f"{place} the mark is read as thousands. {self._cure}")
            if self._ends_in_total and not column.flaw and _sums_up(values):
                cause = "this row sums up the rows above it, and is not a point"
                raise InputError(f"{table.place(len(values) - 1)}: {cause}.", "Delete the row.")
        return table

    def _vote(self, lines: Ints, columns: Iterable[Sequence[str]]) -> str | None:
        """The mark that most cells need; None while no cell has one."""
        votes, doubts = Counter[str](), dict[str, str]()
        for cells in columns:
            marked = ((row, cell) for row, cell in enumerate(cells) if "." in cell or "," in cell)
            # Text has no vote; it must not use up the turns of the numbers below it.
            for row, cell in islice((m for m in marked if m[1].strip()[-1].isdigit()), _VOTERS):
                fitting = [mark for mark in OTHER_MARK if read_number(cell, mark) is not None]
                if len(fitting) == 1:
                    votes[fitting[0]] += 1
                elif fitting and (mark := "," if "," in cell else ".") not in doubts:
                    place = f"{self.table.at(lines[row])}: in {quoted(cell)}"
                    doubts[mark] = f"{place} the {_WORDS[mark]} could mark decimals or thousands."
        if votes:
            return "," if votes[","] > votes["."] else "."
        if self.table.delimiter == ";" and len(doubts) == 1:
            self._request.ledger.doubt(f"{min(doubts.values())} Decimals are read. {self._cure}")
        elif "," in doubts:
            raise InputError(doubts[","], self._cure)
        return next(iter(doubts), None)

    def _values(self, at: int, cells: Sequence[str]) -> Floats:
        column, mark, cure = self.table.columns[at], self.mark or ".", self._cure
        values, other = read_plain_numbers(cells, mark), OTHER_MARK[mark]
        if values is None or any(compress(cells, np.isnan(values).tolist())):
            self._spelt.add(at)
        if values is not None:
            return values
        values, start = np.full(len(cells), np.nan), self.table.row_count
        for row, cell in ((row, cell) for row, cell in enumerate(cells) if not is_missing(cell)):
            fits_other = other in cell and read_number(cell, other) is not None
            if (value := read_number(cell, mark)) is not None:
                values[row] = value
                if fits_other and at not in self._doubts:
                    problem = f"whose {_WORDS[other]} could mark decimals or thousands"
                    self._doubts[at] = Flaw(start + row, cell, problem, cure)
            elif fits_other:
                column.number_count += 1  # so that a whole column of these is not taken for text
                problem = f"but the file is read with a decimal {_WORDS[mark]}"
                column.flaw = column.flaw or Flaw(start + row, cell, problem, cure)
            else:
                column.text_count += 1
                column.flaw = column.flaw or Flaw(start + row, cell)
        return values


def _sums_up(values: Floats) -> bool:
    """A spreadsheet's last row of sums would pass for one far-off point."""
    above = values[:-1][np.isfinite(values[:-1])]
    totals = [above.sum(), above.mean()] if len(above) > 1 and values[-1] else []
    return bool(np.isclose(values[-1], totals, 1e-3, 0).any())
