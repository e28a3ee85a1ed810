"""Many regular lines at once, by polars. A block with any other line is read line by line."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from common.reading.cell_columns import Cells, Collector
from common.reading.rows import SPACES
from common.reading.text_file import count_of


def parse_block(data: bytes, delimiter: str, dialect: Any, into: Collector) -> list[Cells] | None:
    """Each column, with a cell for each line; None where reading by line could give otherwise."""
    import polars as pl

    quote = dialect["quotechar"]
    if b"\0" in data or (delimiter == SPACES and quote.encode() in data):
        return None
    if delimiter == SPACES:
        data = b"".join([b" ".join(line.split()) + b"\n" for line in data.splitlines()])
    if has_commas := into.mark == ",":  # polars would take a point for one too
        data = data.replace(b".", b"\0")
    width, plain, frame = len(into.table.columns), into.plain_columns(), None
    number = pl.Float64 if into.mark else pl.Int64  # the first fraction must vote on the mark
    kinds = dict.fromkeys(set(into.labels) - set(into.numbers), pl.Categorical)
    schema = {str(at): number if at in plain else kinds.get(at, pl.String) for at in range(width)}
    form: Any = {"separator": delimiter, "quote_char": quote, "decimal_comma": has_commas}
    if plain and delimiter.isascii() and count_of(quote, data) % 2 == 0:
        with suppress(pl.exceptions.PolarsError):
            frame = pl.read_csv(data, has_header=False, schema=schema, infer_schema=False, **form)
    if frame is None or frame.height != count_of("\n", data):
        return None
    series = frame.get_columns()
    if series[-1].null_count() and count_of(delimiter, data) != frame.height * (width - 1):
        return None  # a short row
    columns: list[Any] = [
        one.to_numpy().astype(float, copy=False) if at in plain else []
        for at, one in enumerate(series)
    ]
    has_minus_zero = any(-(2**63) in columns[at].view(np.int64) for at in plain)
    if has_minus_zero and re.search(rb"-0[^\d%b]" % (into.mark or ".").encode(), data):
        return None  # by line, the whole number -0 is 0
    gaps = [np.isnan(columns[at]) for at in plain if series[at].null_count()]
    if len(gaps) == len(plain) and np.all(gaps, axis=0).any():
        return None  # an empty line, or a comment
    for at in {*into.numbers, *into.labels} - plain:
        cells = series[at].fill_null("") if series[at].null_count() else series[at]
        if at in kinds:
            codes = cells.to_physical().to_numpy().astype(np.intp)
            samples = np.full(codes.max() + 1, -1)
            samples[codes] = np.arange(len(codes))  # a row that has each code
            cells = cells.gather(samples[samples >= 0])
        texts = [text.replace("\0", ".") for text in cells.to_list()]
        if quote in "".join(texts):  # polars keeps the quotes of a padded cell
            return None
        columns[at] = ((np.cumsum(samples >= 0) - 1)[codes], texts) if at in kinds else texts
    return columns
