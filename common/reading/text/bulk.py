"""Many regular lines at once, by polars. A block with any other line is read line by line."""

import re
from typing import Any

import numpy as np

from common.reading.text.cell_columns import Cells, Collector
from common.reading.text.rows import SPACES
from common.reading.text.text_file import count_of


def parse_block(data: bytes, into: Collector) -> list[Cells] | None:
    """Each column, with a cell for each line; None where reading by line could give otherwise."""
    import polars as pl

    delimiter, width, plain = into.table.delimiter, len(into.table.columns), into.plain_columns()
    has_odd_quotes = b'"' in data if delimiter == SPACES else count_of('"', data) % 2
    if not plain or b"\0" in data or has_odd_quotes or not delimiter.isascii():
        return None
    if delimiter == SPACES:
        data = b"".join([b" ".join(line.split()) + b"\n" for line in data.splitlines()])
    if has_commas := into.mark == ",":  # polars would take a point for one too
        data = data.replace(b".", b"\0")
    number = pl.Float64 if into.mark else pl.Int64  # the first fraction must vote on the mark
    schema = {str(at): number if at in plain else pl.String for at in range(width)}
    form: Any = {"separator": delimiter, "decimal_comma": has_commas, "infer_schema": False}
    try:
        frame = pl.read_csv(data, has_header=False, schema=schema, **form)
    except pl.exceptions.PolarsError:
        return None
    series, lines = frame.get_columns(), count_of("\n", data)
    is_short = series[-1].null_count() and count_of(delimiter, data) != lines * (width - 1)
    if is_short or frame.height != lines:
        return None
    columns: dict[int, Any] = {at: series[at].to_numpy().astype(float, copy=False) for at in plain}
    has_minus_zero = any(-(2**63) in values.view(np.int64) for values in columns.values())
    if has_minus_zero and re.search(rb"-0[^\d%b]" % (into.mark or ".").encode(), data):
        return None  # by line, the whole number -0 is 0
    gaps = [np.isnan(columns[at]) for at in plain if series[at].null_count()]
    if len(gaps) == len(plain) and np.all(gaps, axis=0).any():
        return None  # an empty line, or a comment
    for at in {*into.numbers, *into.labels} - plain:
        cells = series[at].fill_null("") if series[at].null_count() else series[at]
        if at not in into.numbers:  # seeking new names costs as much as numbering the rows
            known = pl.Series(list(into.labels[at][1])[:1000], dtype=pl.String)
            if (places := cells.cast(pl.Enum(known), strict=False)).null_count():
                places = cells.cast(pl.Enum(known := cells.unique()))
            cells = known
        texts = [text.replace("\0", ".") for text in cells.to_list()]
        if '"' in "".join(texts):  # polars keeps the quotes of a padded cell
            return None
        columns[at] = texts if at in into.numbers else (places.to_physical().to_numpy(), texts)
    return [columns.get(at, []) for at in range(width)]
