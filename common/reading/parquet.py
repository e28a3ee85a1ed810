"""Parquet files."""

from pathlib import Path

from common.reading.named_arrays import column_of
from common.reading.table import Column, Flaw, Request, Table, check_limits


def read_parquet(path: Path, label: str, request: Request) -> Table:
    import polars as pl

    scan = pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)
    table, kinds = Table(label, [], scan.select(pl.len()).collect().item()), scan.collect_schema()
    values = table.row_count * sum(map(request.wants_numbers, kinds))
    check_limits(label, columns=len(kinds), rows=table.row_count, values=values)
    for at, (name, kind) in enumerate(kinds.items()):
        cells, is_label = scan.select(pl.nth(at)), request.wants_labels(name)
        if kind.is_numeric() and (is_label or request.wants_numbers(name)):
            series = cells.collect().to_series()
            series = series.cast(pl.String).cast(pl.Float64) if kind.is_decimal() else series
            column = column_of(name, series.to_numpy(), label, request)
        elif is_label:
            texts = cells.cast(pl.String).fill_null("").collect().to_series()
            column = column_of(name, texts.to_numpy(), label, request)
        else:  # text can unpack to any size, so only its first cell is read
            first = "".join(map(str, cells.head(1).collect().to_series().to_list()))
            column = Column(name, flaw=Flaw(0, first, f"which is stored as {kind}"), text_count=1)
        table.columns.append(column)
    return table
