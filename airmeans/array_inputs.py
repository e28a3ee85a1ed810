"""Points and centroids given from Python: as arrays, nested lists or data frames."""

from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from common import limits
from common.arrays import Floats
from common.dataset import Dataset
from common.errors import InputError
from common.reading.cell_columns import Collector
from common.reading.data import dataset_of
from common.reading.messages import quoted
from common.reading.named_arrays import column_of
from common.reading.names import DEVICE_COLUMN, name_key
from common.reading.rows import Row
from common.reading.table import Column, Request, Table
from common.settings.experiment import Data, Settings
from common.sharing import feature_places, shared_out

_LABEL = "points"


def dataset_from_arrays(
    settings: Settings, points: ArrayLike, devices: ArrayLike | None
) -> Dataset:
    """A data frame is read as a file is. A masked value is a missing one."""
    data, frame = settings.data, _as_frame(points)
    if devices is not None:
        data = msgspec.structs.replace(data, device_column=None)
    if frame is None and data.device_column:
        raise InputError(
            "data.device_column is set, but points has no column names.",
            "Pass each row's device as `devices`.",
        )
    request = Request(data, need_labels=devices is None and data.devices is None)
    if frame is None:
        columns = _matrix_columns(points, request)
    else:
        named = enumerate(map(str, frame.columns))
        columns = [_frame_column(name, frame.iloc[:, at], request) for at, name in named]
    count = len(points if frame is not None else columns[0].values)  # type: ignore[arg-type]
    tables = {"": Table(_LABEL, columns, count)}
    dataset = dataset_of(tables, _LABEL, request, by_file=False, need_rows=True)
    if devices is not None:
        owners = np.asarray(devices).astype(str)
        if owners.shape != (count,):
            raise InputError(
                f"devices has shape {owners.shape}, but there are {count} points.",
                "Give one device name for each point.",
            )
        if np.ma.getmaskarray(devices)[dataset.rows - 1].any():
            raise InputError("devices has a masked name.", "Give each point a device.")
        unique, device = np.unique(owners[dataset.rows - 1], return_inverse=True)
        dataset = replace(dataset, device=device, device_names=tuple(unique.tolist()))
    return shared_out(dataset, settings)


def centroids_from_array(init: ArrayLike, features: tuple[str, ...]) -> Floats:
    """A data frame with named columns is matched by name."""
    frame = _as_frame(init)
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
    frame, cure = _as_frame(values), "Pass numeric columns only, or choose them with data.columns."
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


def _as_frame(values: object) -> Any:
    """A pandas data frame, known without importing pandas; or None."""
    return values if hasattr(values, "columns") and hasattr(values, "iloc") else None


def numbers_and_devices(values: ArrayLike) -> tuple[Any, Any]:
    """A frame without its columns of text and dates, and its column `device` or None.

    Anything else comes back as it is.
    """
    if (frame := _as_frame(values)) is None:
        return values, None
    request, kept, unused, devices = Request(Data(), need_labels=False), [], [], None
    for at, name in enumerate(map(str, frame.columns)):
        cells = frame.iloc[:, at]
        if name_key(name) == DEVICE_COLUMN:
            if cells.isna().any():
                raise InputError(f"X: column {quoted(name)} has a gap.", "Name each row's device.")
            devices = cells
        elif (column := _frame_column(name, cells, request)).number_count < column.text_count:
            unused.append(quoted(name))
        elif column.flaw:
            raise InputError(
                f"X: column {quoted(name)} holds {quoted(column.flaw.cell)}, {column.flaw.problem}.",
                "Fix the cell, or drop the column.",
            )
        else:
            kept.append(at)
    if not kept:
        raise InputError("X has no column of numbers.", "Convert the features with .astype(float).")
    request.ledger.pass_over("column", "it holds text or dates", unused)
    request.ledger.tell()
    return frame.iloc[:, kept], devices


def _masked(values: Any) -> Any:
    """`values` as a masked array if any is masked, also in a list of rows; or None."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.array(values)
    return values if np.ma.isMaskedArray(values) and np.ma.is_masked(values) else None


def _matrix_columns(points: ArrayLike, request: Request) -> list[Column]:
    if (masked := _masked(points)) is None:
        matrix = as_matrix(points, _LABEL)
    else:
        matrix = np.where(masked.mask, np.nan, as_matrix(masked.filled(0), _LABEL))
    columns = [column_of(f"x{at}", cells, _LABEL, request) for at, cells in enumerate(matrix.T)]
    for column in columns:
        column.is_declared = True
    return columns


def _frame_column(name: str, cells: Any, request: Request) -> Column:
    kind = cells.dtype.kind
    if kind in "biuf" and not request.wants_labels(name):
        return column_of(name, cells.to_numpy(float, na_value=np.nan), _LABEL, request)
    if kind in "cmM" and not request.wants_labels(name):
        return column_of(name, cells.to_numpy(), _LABEL, request)
    # The rest is read from its text, as it would be from the frame's CSV file.
    texts = ("" if lacks else str(cell) for cell, lacks in zip(cells, cells.isna(), strict=True))
    into = Collector(Table(_LABEL, [Column(name)]), request, ".", "", len(cells))
    into.add_rows(Row(row, [text]) for row, text in enumerate(texts, 1))
    return into.finish().columns[0]
