"""The files of MATLAB, in every version."""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError
from common.reading.formats.named_arrays import FEATURES, POINTS, StoredArray, table_of
from common.reading.table import ReadRequest, Table, check_limits
from common.wording import quoted

Variable = tuple[str, tuple[int, ...], Callable[[], Any]]  # a struct's field is named s.field
_COMPRESSED, _OPAQUE_CLASS = 15, 17  # the class of table, string, categorical and datetime
_OBJECT = "holds a table, string or other object that only MATLAB can read."
_CURE = "In MATLAB, use writetable(T, 'data.csv'), or save plain matrices and cells of text."


def read_matlab(path: Path, label: str, request: ReadRequest) -> Table:
    from scipy.io.matlab import matfile_version

    if (version := matfile_version(str(path), appendmat=False)[0]) == 1:
        _check_unpacked(path, label)
    if version < 2:
        return _table(list(_variables(path)), label, request)
    try:
        import h5py
    except ImportError:
        cure = "Run pip install 'airmeans[matlab]', or save it with save(..., '-v7')."
        raise InputError(f"{label} is a MATLAB v7.3 file, which needs h5py.", cure) from None
    with h5py.File(path, "r") as file:
        return _table(list(_hdf5_variables(file, "", label)), label, request)


def _table(variables: list[Variable], label: str, request: ReadRequest) -> Table:
    is_one_struct, arrays = len({name.partition(".")[0] for name, _, _ in variables}) == 1, {}
    for name, shape, load in variables:
        name, length = name.split(".", 1)[-1] if is_one_struct else name, math.prod(shape)
        # A matrix of one row or one column is a vector, unless it is plainly the table.
        if name not in (POINTS, request.options.table) and variables[1:] and length in shape:
            shape = () if length < 2 and name != FEATURES else (length,)
        arrays[name] = StoredArray(shape, partial(_plain_array, load, f"{label}: {quoted(name)}"))
    return table_of(arrays, label, request)


def _plain_array(load: Callable[[], Any], place: str) -> Any:
    value = stored.toarray() if hasattr(stored := load(), "toarray") else stored  # sparse
    if value.dtype.kind == "U":  # the rows of a char matrix are padded with spaces
        return np.char.rstrip(value)
    if value.dtype.kind == "O" and all(np.size(cell) <= 1 for cell in value.flat):
        cells = [np.asarray(cell).item() if np.size(cell) else "" for cell in value.flat]
        return np.array(cells).reshape(value.shape)
    if value.dtype.hasobject:
        raise InputError(f"{place} is a nested cell or struct array.", _CURE)
    return value


def _variables(path: Path) -> Iterator[Variable]:
    from scipy.io import loadmat, whosmat

    load = cache(lambda name: loadmat(str(path), appendmat=False, variable_names=[name])[name])
    for name, shape, kind in whosmat(str(path), appendmat=False):
        if kind == "struct" and shape == (1, 1):  # its fields count as variables
            for field in load(name).dtype.names or ():
                yield f"{name}.{field}", (value := load(name)[0, 0][field]).shape, value.copy
        elif not name.startswith("__"):
            yield name, tuple(shape), partial(load, name)


def _hdf5_variables(group: Any, prefix: str, label: str) -> Iterator[Variable]:
    """Version 7.3 stores each array transposed, text as UTF-16, and cells as references."""

    def load(item: Any) -> Any:
        if "MATLAB_object_decode" in item.attrs or not hasattr(item, "shape"):
            raise InputError(f"{label} {_OBJECT}", _CURE)
        check_limits(label, file_bytes=item.nbytes)
        value: Any = np.empty((0, 0)) if item.attrs.get("MATLAB_empty") else item[()].T
        if item.attrs.get("MATLAB_class") == b"char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in value])
        if value.dtype.hasobject:
            return np.frompyfunc(lambda reference: load(group.file[reference]), 1, 1)(value)
        return value["real"] + 1j * value["imag"] if value.dtype.names else value

    for name, item in group.items():
        kind, shape = item.attrs.get("MATLAB_class"), getattr(item, "shape", (2, 2))[::-1]
        if kind == b"struct" and hasattr(item, "items") and not prefix:
            yield from _hdf5_variables(item, f"{name}.", label)
        elif not name.startswith("#"):
            shape = (0, 0) if item.attrs.get("MATLAB_empty") else shape
            yield prefix + name, shape[:1] if kind == b"char" else shape, partial(load, item)


def _check_unpacked(path: Path, label: str) -> None:
    """Each variable's unpacked size and class are in its first bytes."""
    with path.open("rb") as file:
        order, total = "<" if file.read(128).endswith(b"IM") else ">", 0
        while len(tag := file.read(8)) == 8:
            kind, stored = struct.unpack(f"{order}II", tag)
            end, head = file.tell() + stored, file.read(min(stored, 4096))
            head = zlib.decompressobj().decompress(head, 20) if kind == _COMPRESSED else tag + head
            _, size, _, _, flags = struct.unpack(f"{order}5I", head[:20])
            check_limits(label, file_bytes=(total := total + size))
            if flags & 0xFF == _OPAQUE_CLASS:
                raise InputError(f"{label} {_OBJECT}", _CURE)
            if file.seek(end) > path.stat().st_size:
                raise EOFError("a variable ends past the end of the file")
