"""MATLAB's .mat files, up to version 7."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common import limits
from common.errors import InputError
from common.reading.messages import quoted
from common.reading.named_arrays import FEATURES, POINTS, StoredArray, table_of
from common.reading.table import Request, Table, check_bytes, check_size

_HEADER_BYTES = 128
_COMPRESSED = 15
_OPAQUE_CLASS = 17  # of table, string, categorical and datetime
_CURE = (
    "In MATLAB, save plain arrays: points = T{:, {'x', 'y'}}; features = {'x', 'y'}; "
    "device = cellstr(T.device); save('data.mat', 'points', 'features', 'device', '-v7'). "
    "Or use writetable(T, 'data.csv')."
)


def read_matlab(path: Path, label: str, request: Request) -> Table:
    from scipy.io import loadmat, matlab, whosmat

    version = matlab.matfile_version(str(path), appendmat=False)[0]
    if version == 2:
        raise InputError(f"{label} is a MATLAB v7.3 (HDF5) file, which is not supported.", _CURE)
    if version == 1:
        variables = list(_sizes_and_classes(path))
        unpacked = sum(size for size, _ in variables)
        check_bytes(label, unpacked, limits.MAX_FILE_BYTES, " once unpacked")
        if any(kind == _OPAQUE_CLASS for _, kind in variables):
            raise InputError(
                f"{label} holds a table, string or other object that only MATLAB can read.", _CURE
            )

    @cache
    def load(name: str) -> Any:
        return loadmat(str(path), appendmat=False, variable_names=[name])[name]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        listing = [row for row in whosmat(str(path), appendmat=False) if row[0][:2] != "__"]
        arrays = {}
        for name, shape, kind in listing:
            if kind == "struct" and shape == (1, 1):  # its fields count as variables
                record = load(name)[0, 0]
                for field in record.dtype.names or ():
                    key = field if len(listing) == 1 else f"{name}.{field}"
                    arrays[key] = _stored(
                        key, record[field].shape, partial(record.__getitem__, field), label
                    )
            else:
                arrays[name] = _stored(name, shape, partial(load, name), label)
        # A matrix of one row or one column is a vector, unless it is plainly the table.
        for name, array in arrays.items():
            is_main = name in (POINTS, request.options.table) or len(arrays) == 1
            length = math.prod(array.shape)
            if length in array.shape and not is_main:
                is_scalar = length == 1 and name != FEATURES
                arrays[name] = StoredArray(() if is_scalar else (length,), array.load)
        return table_of(arrays, label, request)


def _stored(name: str, shape: tuple[int, ...], load: Any, label: str) -> StoredArray:
    def plain_array() -> NDArray[Any]:
        value = load()
        if hasattr(value, "toarray"):  # sparse
            check_size(label, 0, 0, value.shape[0] * value.shape[1])
            value = value.toarray()
        if value.dtype.kind == "U":  # the rows of a char matrix are padded with spaces
            return np.char.rstrip(value)
        if value.dtype.kind == "O" and all(cell.size <= 1 for cell in value.flat):
            cells = [cell.item() if cell.size else "" for cell in value.flat]
            return np.array(cells).reshape(value.shape)
        if value.dtype.hasobject:
            raise InputError(f"{label}: {quoted(name)} is a nested cell or struct array.", _CURE)
        return np.asarray(value)

    return StoredArray(tuple(shape), plain_array)


def _sizes_and_classes(path: Path) -> Iterator[tuple[int, int]]:
    """Each variable's unpacked size and class, from its first bytes alone."""
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, stored = struct.unpack(f"{order}II", tag)
            end = file.tell() + stored
            head = file.read(min(stored, 4096))
            head = zlib.decompressobj().decompress(head, 20) if kind == _COMPRESSED else tag + head
            _, size, _, _, flags = struct.unpack(f"{order}5I", head[:20])
            yield size, flags & 0xFF
            file.seek(end)
