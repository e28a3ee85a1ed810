"""Points and centroids given from Python: as arrays, nested lists or data frames."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common import limits
from common.arrays import Floats
from common.dataset import Dataset
from common.errors import InputError
from common.settings.experiment import Settings
from common.sharing import feature_places, shared_out


def dataset_from_arrays(
    settings: Settings, points: ArrayLike, devices: ArrayLike | None
) -> Dataset:
    """A data frame's columns are named by `data.columns` and `data.device_column`, as a file's."""
    data, frame = settings.data, _as_frame(points)
    if frame is not None:
        if data.device_column and devices is None:
            devices = _columns(frame, (data.device_column,)).iloc[:, 0]
            frame = frame.drop(columns=devices.name)
        points = frame = _columns(frame, data.columns) if data.columns else frame
    elif data.device_column and devices is None:
        raise InputError(
            "data.device_column is set, but points has no column names.",
            "Pass each row's device as `devices`.",
        )
    values = as_matrix(points, "points")
    names = (f"x{index}" for index in range(values.shape[1])) if frame is None else frame.columns
    rows = np.arange(1, len(values) + 1)
    dataset = Dataset(values, tuple(map(str, names)), np.zeros(len(values), np.int64), (), rows)
    if devices is not None:
        owners = np.asarray(devices).astype(str)
        if owners.shape != (len(values),):
            raise InputError(
                f"devices has shape {owners.shape}, but there are {len(values)} points.",
                "Give one device name for each point.",
            )
        unique, device = np.unique(owners, return_inverse=True)
        dataset = replace(dataset, device=device, device_names=tuple(unique.tolist()))
    return shared_out(dataset, settings)


def centroids_from_array(init: ArrayLike, features: tuple[str, ...]) -> Floats:
    """A data frame with named columns is matched by name."""
    frame = _as_frame(init)
    if frame is not None and all(isinstance(name, str) for name in frame.columns):
        init = _columns(frame, features)
    centroids = as_matrix(init, "init")
    if centroids.shape[1] != len(features):
        raise InputError(
            f"init has {centroids.shape[1]} features, but the data has {len(features)}.",
            "Give one column for each feature.",
        )
    return centroids


def as_matrix(values: ArrayLike, name: str) -> Floats:
    frame = _as_frame(values)
    try:
        if frame is not None:
            kinds = {dtype.kind for dtype in frame.dtypes}
            array = frame.to_numpy(float, na_value=np.nan) if kinds <= set("biuf") else None
        else:
            array = np.asarray(values)
            array = array.astype(np.float64) if array.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None:
        raise InputError(
            f"{name} is not a table of real numbers.",
            "Pass numeric columns only, or choose them with data.columns.",
        )
    matrix: Floats = np.ascontiguousarray(array)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(
            f"{name} has shape {matrix.shape}.", "Pass two axes, with at least one row and column."
        )
    bad = np.argwhere(~(np.abs(matrix) <= limits.MAX_MAGNITUDE))
    if len(bad):
        row, column = bad[0]
        raise InputError(
            f"{name}[{row}, {column}] is {matrix[row, column]}.",
            f"Values must be finite and within ±{limits.MAX_MAGNITUDE:g}: drop or rescale it.",
        )
    return matrix


def _as_frame(values: object) -> Any:
    """A pandas data frame, known without importing pandas; or None."""
    return values if hasattr(values, "columns") and hasattr(values, "iloc") else None


def _columns(frame: Any, names: tuple[str, ...]) -> Any:
    return frame.iloc[:, feature_places(tuple(map(str, frame.columns)), names)]
