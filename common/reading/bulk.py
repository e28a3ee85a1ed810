"""Many regular lines at once, by polars. A block with any other line is read line by line."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from common.reading.cell_columns import Cells, Collector
from common.reading.rows import SPACES
from common.reading.text_file import count_of


def parse_block(text: str, delimiter: str, quote: str, into: Collector) -> list[Cells] | None:
    """Each column, with a cell for each line; None where reading by line could give otherwise."""
    import polars as pl

    if delimiter == SPACES:
        if quote in text:
            return None
        text = re.sub("  +", " ", text.replace("\t", " ")).replace(" \n", "\n").replace("\n ", "\n")
    data, has_commas = text.lstrip(" ").encode(), into.mark == ","
    if has_commas:  # polars would take a point for a decimal mark too
        data = data.replace(b".", b"\0")
    width, plain, frame = len(into.table.columns), into.plain_columns(), None
    number = pl.Float64 if into.mark else pl.Int64  # the first fraction must vote on the mark
    schema = {str(at): number if at in plain else pl.String for at in range(width)}
    form: Any = {"separator": delimiter, "quote_char": quote, "decimal_comma": has_commas}
    if plain and delimiter.isascii() and count_of(quote, data) % 2 == 0:
        with suppress(pl.exceptions.PolarsError):
            frame = pl.read_csv(data, has_header=False, schema=schema, **form)
    if frame is None or frame.height != count_of("\n", data):
        return None
    series = frame.get_columns()
    if series[-1].null_count() and count_of(delimiter, data) != frame.height * (width - 1):
        return None  # a short row
    columns: list[Any] = [[] for _ in series]
    for at in plain:
        columns[at] = series[at].to_numpy().astype(np.float64, copy=False)
    if (
        all(series[at].null_count() for at in plain)
        and np.isnan([columns[at] for at in plain]).all(0).any()
    ):
        return None  # an empty line, or a comment
    for at in {*into.numbers, *into.labels} - plain:
        cells = series[at].fill_null("")
        distinct = cells.unique()
        names = [name.replace("\0", ".") for name in distinct]
        if quote in "".join(names):  # polars keeps the quotes of a padded cell
            return None
        columns[at] = cells.cast(pl.Enum(distinct)).to_physical().to_numpy(), names
    return columns
