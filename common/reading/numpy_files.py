"""NumPy's .npy and .npz files, without pickle."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

from numpy.lib import format as npy
from numpy.typing import NDArray

from common.errors import InputError
from common.reading.messages import quoted
from common.reading.named_arrays import POINTS, StoredArray, table_of
from common.reading.table import Request, Table


def read_npy(path: Path, label: str, request: Request) -> Table:
    array = _stored(lambda: path.open("rb"), path.stat().st_size, label)
    return table_of({request.options.table or POINTS: array}, label, request)


def read_npz(path: Path, label: str, request: Request) -> Table:
    arrays = {}
    with ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name != member.filename:
                place = f"{label}: the array {quoted(name)}"
                arrays[name] = _stored(partial(archive.open, member), member.file_size, place)
        return table_of(arrays, label, request)


def _stored(opener: Callable[[], IO[bytes]], size: int, place: str) -> StoredArray:
    with opener() as file:
        is_old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
        size -= file.tell()

    def load() -> NDArray[Any]:
        if dtype.hasobject:
            cure = "Save numbers with .astype(float), and names with .astype(str)."
            raise InputError(f"{place} holds Python objects, which could run code.", cure)
        if math.prod(shape) * dtype.itemsize > size:
            raise InputError(f"{place} is cut short.", "Copy or save the file again.")
        with opener() as file:
            return npy.read_array(file, allow_pickle=False)

    return StoredArray(shape, load, is_records=bool(dtype.names))
