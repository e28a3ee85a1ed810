"""Excel's .xlsx files."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

from common import limits
from common.errors import InputError
from common.reading.cells import is_number
from common.reading.layout import SAMPLE_ROWS, Row, find_layout
from common.reading.messages import listed, quoted
from common.reading.table import Request, Table, check_size, choose_part
from common.reading.text_columns import block_of, read_blocks

_BLOCK_CELLS = 50_000
_SHEET_ROWS = 2**20  # the format's own limit


def read_workbook(path: Path, label: str, request: Request) -> Table:
    import openpyxl

    mark = request.options.decimal or "."
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            sheet = _choose_sheet(book, label, request)
            if len(book.worksheets) > 1:
                label += f", sheet {quoted(sheet.title)}"
            rows = _rows(sheet, mark, label)
            sample = list(islice(rows, SAMPLE_ROWS))
            width = max((len(row.cells) for row in sample), default=0)
            check_size(label, 0, width, 0)
            sample = [Row(line, cells + [""] * (width - len(cells))) for line, cells in sample]
            layout = find_layout(sample, request, label, "row")
            rows = chain((row for row in sample if row.line >= layout.first_line), rows)
            batches = iter(lambda: list(islice(rows, _BLOCK_CELLS // max(width, 1))), [])
            blocks = (block_of(batch, len(layout.names), f"{label}, row") for batch in batches)
            return read_blocks(Table(label), layout, blocks, request, mark)


def _choose_sheet(book: Any, label: str, request: Request) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if request.options.table is not None:
        return sheets[choose_part(label, "sheet", request.options.table, list(sheets))]
    shown = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    if len(shown) == 1:
        return shown[0]
    numeric = [sheet for sheet in shown if _numeric_rows(sheet, label) > 1] or [
        sheet for sheet in shown if _numeric_rows(sheet, label)
    ]
    if len(numeric) > 1:
        raise InputError(
            f"{label} has numbers on several sheets: {listed([one.title for one in numeric])}.",
            request.cure("Choose one with --set data.table=NAME.", "Save one sheet by itself."),
        )
    return (numeric or shown or book.worksheets)[0]


def _numeric_rows(sheet: Any, label: str) -> int:
    rows = islice(_rows(sheet, ".", label), SAMPLE_ROWS)
    return sum(any(map(is_number, row.cells)) for row in rows)


def _rows(sheet: Any, mark: str, label: str) -> Iterator[Row]:
    """The rows that hold anything, as text that reads back to the same numbers."""
    sheet.reset_dimensions()  # many programs store wrong ones
    cell_count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cell_count += len(values)
        if line > _SHEET_ROWS or cell_count > limits.MAX_VALUES:
            raise InputError(f"{label} has more cells than can be read.", "Save it as CSV.")
        row = Row(line, [_text(value, mark) for value in values])
        if extent := row.extent:
            yield Row(line, row.cells[:extent])


def _text(value: object, mark: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", mark)
    return "" if value is None else str(value)
