"""Excel's .xlsx files."""

from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

from common.errors import InputError
from common.reading.formats.named_arrays import text_of
from common.reading.table import ReadRequest, Table, check_limits, choose_part
from common.reading.text.cell_columns import Collector
from common.reading.text.cells import is_number
from common.reading.text.layout import LineSorter
from common.reading.text.rows import SAMPLE_ROWS, Row
from common.wording import quoted

_SHEET_ROWS = 2**20  # the format's own limit


def read_workbook(path: Path, label: str, request: ReadRequest) -> Table:
    from openpyxl import load_workbook

    form, mark = {"read_only": True, "data_only": True}, request.options.decimal or "."
    with path.open("rb") as file, closing(load_workbook(file, keep_links=False, **form)) as book:
        sheet = _choose_sheet(book, label, request)
        table = Table(f"{label}, sheet {quoted(sheet.title)}" if book.worksheets[1:] else label)
        rows = _rows(sheet, mark, label)
        if request.by_line:
            return request.by_line(table, request, rows)
        sample = list(islice(rows, SAMPLE_ROWS))
        width = max((len(row.cells) for row in sample), default=0)
        sample = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in sample]
        layout, into = LineSorter(table, sample, request), Collector(table, request, mark, 0)
        into.add_rows(layout.rows_of_data(chain(sample, rows)))
        return into.finish()


def _choose_sheet(book: Any, label: str, request: ReadRequest) -> Any:
    samples = {one.title: islice(_rows(one, ".", label), SAMPLE_ROWS) for one in book.worksheets}
    numeric_rows = {n: sum(any(map(is_number, r.cells)) for r in own) for n, own in samples.items()}
    names = list(numeric_rows)
    if request.options.table is None:
        shown = [name for name in names if book[name].sheet_state == "visible"] or names[:1]
        most = max(min(2, numeric_rows[name]) for name in shown)
        names = [name for name in shown if numeric_rows[name] >= most] if most else shown[:1]
        names = shown if request.by_line else names
    chosen = choose_part(label, "sheet", names, request)
    for name in (name for name in numeric_rows if name != chosen):
        is_doubtful = numeric_rows[name] > 1 and not request.options.table
        request.ledger.pass_over("sheet", "data.table chooses the sheet", quoted(name), is_doubtful)
    return book[chosen]


def _rows(sheet: Any, mark: str, label: str) -> Iterator[Row]:
    """The rows that hold anything, as text that reads back to the same numbers."""
    sheet.reset_dimensions()  # many programs store wrong ones
    cell_count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        check_limits(label, columns=len(values), values=(cell_count := cell_count + len(values)))
        if line > _SHEET_ROWS:
            raise InputError(f"{label} has more rows than a sheet can hold.", "Save it as CSV.")
        cells = [text_of(v).replace(".", mark if isinstance(v, float) else ".") for v in values]
        if extent := Row(line, cells).extent:
            yield Row(line, cells[:extent])
