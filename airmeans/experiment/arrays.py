"""Points and centroids given from Python: as arrays, nested lists or data frames."""

from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from common import limits
from common.arrays import Floats, Ints
from common.data.dataset import Dataset
from common.data.sharing import feature_places, shared_out
from common.errors import InputError
from common.reading.data import class_name, dataset_of
from common.reading.formats.named_arrays import column_of, text_of
from common.reading.table import Column, ReadRequest, Table
from common.reading.text.cell_columns import Collector
from common.reading.text.cells import is_missing
from common.reading.text.rows import Row
from common.settings.experiment import Data, Settings
from common.wording import quoted

_LABEL = "points"
_NamedCells = list[tuple[str, NDArray[Any]]]


def dataset_from_arrays(
    settings: Settings,
    points: ArrayLike,
    devices: ArrayLike | None,
    labels: ArrayLike | None = None,
) -> Dataset:
    return shared_out(points_from_arrays(settings.data, points, devices, labels), settings)


def points_from_arrays(
    data: Data, points: ArrayLike, devices: ArrayLike | None, labels: ArrayLike | None
) -> Dataset:
    """A data frame or record array is read as a file is. A masked value is a missing one."""
    named = _named_cells(points)
    for name, key, given in (
        ("device", "device_column", devices),
        ("label", "label_column", labels),
    ):
        if given is not None:
            data = msgspec.structs.replace(data, **{key: None})
        elif named is None and getattr(data, key):
            cause = f"data.{key} is set, but points has no column names."
            raise InputError(cause, f"Pass each row's {name} as `{name}s`.")
    request = ReadRequest(data, need_labels=devices is None and data.devices is None)
    table = _matrix_table(points, request) if named is None else _frame_table(named, request)
    dataset = dataset_of({"": table}, _LABEL, request, by_file=False)
    if devices is not None:
        unique, device = _for_each_row(devices, "device", table, dataset)
        dataset = replace(dataset, device=device, device_names=tuple(unique))
    if labels is not None:
        unique, codes = _for_each_row(labels, "label", table, dataset)
        if any(map(is_missing, unique)):
            raise InputError("labels has a missing one.", "Drop its row.")
        dataset = replace(dataset, labels=np.array(list(map(class_name, unique)))[codes])
    return dataset


def _for_each_row(
    given: ArrayLike, what: str, table: Table, used: Dataset
) -> tuple[list[str], Ints]:
    """The different names, and each used row's place among them."""
    names = np.ma.asarray(given).astype(str)
    if names.shape != (table.row_count,):
        raise InputError(
            f"{what}s has shape {names.shape}, but there are {table.row_count} points.",
            f"Give one {what} name for each point.",
        )
    if np.ma.is_masked(names := names[used.rows - 1]):
        raise InputError(f"{what}s has a masked name.", f"Give each point a {what}.")
    unique, places = np.unique(names.data, return_inverse=True)
    return unique.tolist(), places


def centroids_from_array(init: ArrayLike, features: tuple[str, ...]) -> Floats:
    """A data frame with named columns is matched by name."""
    frame = _as_pandas(init)
    if frame is not None and all(isinstance(name, str) for name in frame.columns):
        init = frame.iloc[:, feature_places(tuple(frame.columns), features)]
    centroids = as_matrix(init, "init")
    if centroids.shape[1] != len(features):
        raise InputError(
            f"init has {centroids.shape[1]} features, but the data has {len(features)}.",
            "Give one column for each feature.",
        )
    return centroids


def as_matrix(values: ArrayLike, name: str) -> Floats:
    """Finite numbers on two axes, where no row can be left out."""
    refuse_masked(values, name)
    frame, cure = _as_pandas(values), "Pass numeric columns only, or choose them with data.columns."
    for column, dtype in () if frame is None else frame.dtypes.items():
        if dtype.kind not in "biuf":
            raise InputError(f"{name}: column {quoted(column)} holds no real numbers.", cure)
    try:
        array = np.asarray(values) if frame is None else frame.to_numpy(float, na_value=np.nan)
        if array.dtype.kind not in "biufO":
            raise TypeError
        matrix: Floats = np.ascontiguousarray(array, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is not a table of real numbers.", cure) from None
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(
            f"{name} has shape {matrix.shape}.", "Pass two axes, with at least one row and column."
        )
    for row, column in np.argwhere(~(np.abs(matrix) <= limits.MAX_MAGNITUDE))[:1]:
        raise InputError(
            f"{name}[{row}, {column}] is {matrix[row, column]}.",
            f"Values must be finite and within ±{limits.MAX_MAGNITUDE:g}: drop or rescale it.",
        )
    return matrix


def refuse_masked(values: ArrayLike, name: str) -> None:
    if (masked := _masked(values)) is not None:
        place = ", ".join(map(str, np.argwhere(masked.mask)[0]))
        raise InputError(
            f"{name}[{place}] is masked, and no row of {name} can be left out.",
            f"Drop such rows with numpy.ma.compress_rows({name}), or fill them in.",
        )


def numbers_and_devices(values: Any) -> tuple[Any, NDArray[np.str_] | None]:
    """A data frame without its columns of text and dates, and its column `device` or None.

    Anything else comes back as it is.
    """
    if not hasattr(values, "columns") or not (named := _named_cells(values)):
        return values, None
    request, kept, devices = ReadRequest(Data()), [], None
    table = _frame_table(named, request, "X")
    for at, column in enumerate(table.columns):
        if column.labels:
            devices = np.array(column.labels[1], str)[column.labels[0]]
            if "" in devices:
                cause = f"X: the device column {quoted(column.name)} has an empty cell."
                raise InputError(cause, "Name each row's device.")
        elif column.number_count < column.text_count:
            request.ledger.pass_over("column", "it holds text or dates", quoted(column.name), False)
        else:
            kept.append(at)
            if column.flaw:
                table.numbers(column)  # refuses, and names the cell
    if not kept:
        raise InputError("X has no column of numbers.", "Convert the features with .astype(float).")
    request.ledger.tell(table.row_count)
    return getattr(values, "iloc", values)[:, kept], devices


def _as_pandas(values: object) -> Any:
    """A pandas data frame, known without importing pandas; or None."""
    return values if hasattr(values, "columns") and hasattr(values, "iloc") else None


def _named_cells(values: Any) -> _NamedCells | None:
    """The columns of a pandas or polars frame or a record array; None for anything else."""
    if _as_pandas(values) is not None:
        return [(str(name), _pandas_cells(cells)) for name, cells in values.items()]
    if hasattr(values, "get_columns"):
        return [(cells.name, cells.to_numpy()) for cells in values.get_columns()]
    if isinstance(values, np.ndarray) and values.dtype.names and values.ndim == 1:
        return [(name, values[name]) for name in values.dtype.names]
    return None


def _pandas_cells(cells: Any) -> NDArray[Any]:
    """pandas has several marks for a gap, and a mask stands for them all."""
    gaps = cells.isna().to_numpy()
    if cells.dtype.kind in "biuf" and gaps.any():
        cells = cells.to_numpy(float, na_value=np.nan)
    return np.ma.masked_array(np.asarray(cells), gaps)


def _masked(values: Any) -> Any:
    """`values` as a masked array if any is masked, also in a list of rows; or None."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.array(values) if len(set(map(np.shape, values))) == 1 else values
    is_plain = np.ma.isMaskedArray(values) and not values.dtype.names
    return values if is_plain and np.ma.is_masked(values) else None


def _matrix_table(points: ArrayLike, request: ReadRequest) -> Table:
    if getattr(points, "ndim", 0) > 2:  # images
        points = np.asanyarray(points).reshape(np.shape(points)[0], -1)
    if (masked := _masked(points)) is None:
        matrix = as_matrix(points, _LABEL)
    else:
        matrix = np.where(masked.mask, np.nan, as_matrix(masked.filled(0), _LABEL))
    columns = [column_of(f"x{at}", cells, _LABEL, request) for at, cells in enumerate(matrix.T)]
    return Table(_LABEL, [replace(column, is_declared=True) for column in columns], len(matrix))


def _frame_table(named: _NamedCells, request: ReadRequest, label: str = _LABEL) -> Table:
    columns = []
    for name, cells in named:
        kind, gaps, bare = cells.dtype.kind, np.ma.getmaskarray(cells), np.asarray(cells)
        if kind in "biufcmM" and not request.wants_labels(name):
            values = np.where(gaps, np.nan, bare.astype(float)) if kind in "biuf" else bare
            columns.append(column_of(name, values, label, request))
            continue
        # The rest is read from its text, as it would be from the frame's CSV file.
        texts = ("" if lacks else text_of(cell) for cell, lacks in zip(bare, gaps, strict=True))
        into = Collector(Table(label, [Column(name)]), request, ".", len(cells))
        into.add_rows(Row(row, [text]) for row, text in enumerate(texts, 1))
        columns += into.finish().columns
    return Table(label, columns, len(named[0][1]) if named else 0)
