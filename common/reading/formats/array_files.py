"""Files of named arrays: NumPy's .npy and .npz, without pickle, and Parquet."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from common.errors import InputError
from common.reading.formats.named_arrays import POINTS, StoredArray, table_of
from common.reading.table import ReadRequest, Table
from common.wording import quoted


def read_npy(path: Path, label: str, request: ReadRequest) -> Table:
    array = _stored(lambda: path.open("rb"), path.stat().st_size, label)
    return table_of({request.options.table or POINTS: array}, label, request)


def read_npz(path: Path, label: str, request: ReadRequest) -> Table:
    with ZipFile(path) as archive:
        arrays = {}
        for member in (one for one in archive.infolist() if one.filename.endswith(".npy")):
            place = f"{label}: the array {quoted(name := member.filename.removesuffix('.npy'))}"
            arrays[name] = _stored(partial(archive.open, member), member.file_size, place)
        return table_of(arrays, label, request)


def read_parquet(path: Path, label: str, request: ReadRequest) -> Table:
    import polars as pl

    def load(at: int, name: str) -> Any:
        kind, cells = kinds[name], scan.select(pl.nth(at))
        if kind.is_decimal():  # through text, it is rounded correctly
            cells = cells.cast(pl.String).cast(pl.Float64)
        if kind.is_numeric() or request.wants_labels(name):
            return cells.collect().to_series().to_numpy()
        first = "".join(map(str, cells.head(1).collect().to_series()))
        return np.broadcast_to(first[:100], rows)  # all its text could unpack to any size

    scan = pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)
    try:
        rows, kinds = scan.select(pl.len()).collect().item(), scan.collect_schema()
        arrays = {n: StoredArray((rows,), partial(load, at, n)) for at, n in enumerate(kinds)}
        return table_of(arrays, label, request, has_main=False)
    except pl.exceptions.PanicException as panic:  # which is no Exception
        raise ValueError(str(panic)) from None


def _stored(opener: Callable[[], IO[bytes]], size: int, place: str) -> StoredArray:
    with opener() as file:
        is_old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
        is_cut = math.prod(shape) * dtype.itemsize > size - file.tell()

    def load() -> Any:
        if dtype.hasobject:
            cure = "Save numbers with .astype(float), and names with .astype(str)."
            raise InputError(f"{place} holds Python objects, which could run code.", cure)
        if is_cut:
            raise EOFError("an array ends past the end of the file")
        with opener() as file:
            return npy.read_array(file, allow_pickle=False)

    return StoredArray((*shape, len(dtype.names)) if dtype.names else shape, load)
