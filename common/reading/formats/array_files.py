"""Files of named arrays: NumPy's .npy and .npz, without pickle; Parquet; and MNIST's IDX."""

import math
import re
import struct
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
from common.reading.text.text_file import open_bytes
from common.wording import quoted

_UNNEST = "To use it: numpy.save(NEW, numpy.stack(pandas.read_parquet(FILE)[COLUMN]))."
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def read_npy(path: Path, label: str, request: ReadRequest) -> Table:
    array = _stored(lambda: path.open("rb"), path.stat().st_size, label)
    return table_of({request.options.table or POINTS: array}, label, request)


def read_npz(archive: ZipFile, label: str, request: ReadRequest) -> Table:
    arrays = {}
    for member in (one for one in archive.infolist() if one.filename.endswith(".npy")):
        place = f"{label}: the array {quoted(name := member.filename.removesuffix('.npy'))}"
        arrays[name] = _stored(partial(archive.open, member), member.file_size, place)
    if {"format", "shape", "data"} <= arrays.keys():
        cure = "Convert it: numpy.save(NEW, scipy.sparse.load_npz(FILE).toarray())."
        raise InputError(f"{label} holds a sparse matrix.", cure)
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
        for name in filter(request.wants_numbers, kinds):
            if kinds[name].is_nested() and re.search("Int|Float|Decimal", str(kinds[name])):
                doubt = (
                    f"{label}: {quoted(name)} holds a list of numbers in each row, and is not used."
                )
                request.ledger.doubt(f"{doubt} {_UNNEST}")
        arrays = {n: StoredArray((rows,), partial(load, at, n)) for at, n in enumerate(kinds)}
        return table_of(arrays, label, request, has_main=False)
    except pl.exceptions.PanicException as panic:  # which is no Exception
        raise ValueError(str(panic)) from None


def read_idx(path: Path, label: str, request: ReadRequest) -> Table:
    """The labels are in a file of their own, which is named alike."""
    arrays = {request.options.table or POINTS: _idx_array(path)}
    if column := request.options.label_column:
        beside = path.with_name(path.name.replace("images", "labels").replace("idx3", "idx1"))
        if beside == path or not beside.is_file():
            cure = "Keep both, named like train-images-idx3-ubyte and train-labels-idx1-ubyte."
            raise InputError(f"{label} has no file of labels beside it.", cure)
        arrays[column] = _idx_array(beside)
    return table_of(arrays, label, request)


def _idx_array(path: Path) -> StoredArray:
    with open_bytes(path) as file:
        _, kind, axes = struct.unpack(">HBB", file.read(4))
        shape, dtype = struct.unpack(f">{axes}I", file.read(4 * axes)), np.dtype(_IDX_TYPES[kind])

    def load() -> Any:
        with open_bytes(path) as file:
            file.seek(4 + 4 * axes)
            data = file.read(size := math.prod(shape) * dtype.itemsize)
        if len(data) < size:
            raise EOFError(f"{path.name} ends before its last value")
        return np.frombuffer(data, dtype).reshape(shape)

    return StoredArray(shape, load)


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

    return StoredArray((*shape, len(dtype.names)) if dtype.names else shape, load, dtype.hasobject)
