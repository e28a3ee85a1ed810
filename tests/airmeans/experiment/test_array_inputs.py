import numpy as np
import pandas as pd
import polars as pl
import pytest

import airmeans
from airmeans.experiment.arrays import as_matrix, dataset_from_arrays
from tests.support.data_files import owners, read, refusal, warnings_of

COLUMNS = {"u": [0.5, 1.5, 7.0, 8.0], "v": [3, 4, 9, 8], "device": ["b", "a", "b", "a"]}
FRAME = pd.DataFrame(COLUMNS)


def dataset(points, devices=None, **data):
    settings = airmeans.Experiment(clusters=2, data=data)._settings
    return dataset_from_arrays(settings, points, devices)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.assign(day=pd.Timestamp("2031-02-03"), note="dry", wait=pd.Timedelta("1s")),
        FRAME.assign(day=pd.Timestamp("2031-02-03", tz="UTC")),
        FRAME.assign(device=[7, 10, 7, 10]),
        FRAME.assign(u=[0.5, None, 7, 8]),
        FRAME.assign(u=[0.5, None, 7, 8]).convert_dtypes(),
        FRAME.assign(ping=[None, None, None, 3.0]),
        FRAME.astype({"u": str, "v": object, "device": "category"}),
        FRAME.reset_index(),
    ],
)
def test_a_frame_equals_its_file(tmp_path, frame):
    frame.to_csv(tmp_path / "frame.csv", index=False)
    ours, files = dataset(frame), read(tmp_path / "frame.csv")
    assert ours.features == ("u", "v")
    assert (ours.digest(), ours.skipped_rows) == (files.digest(), files.skipped_rows)


@pytest.mark.parametrize("points", [pl.DataFrame(COLUMNS), FRAME.to_records(index=False)])
def test_other_tables_with_names(points):
    assert dataset(points).digest() == dataset(FRAME).digest()


@pytest.mark.parametrize("form", [np.ma.asarray, list])
def test_a_masked_row_is_left_out_with_a_warning(caplog, form):
    points = form(np.ma.masked_equal([[1, 2], [-999, 3], [5, 6]], -999))
    kept = dataset(points, ["a", "b", "c"])
    assert (kept.points.tolist(), owners(kept)) == ([[1, 2], [5, 6]], ["a", "c"])
    assert "1 row not used" in warnings_of(caplog)
    assert "init[1, 0] is masked" in refusal(as_matrix, points, "init")


def test_the_devices_argument_wins_over_the_column():
    assert owners(dataset(FRAME, list("wxyz"))) == list("wxyz")


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (FRAME.assign(u=["1", "2", "oops", "4"]), 'row 3: column "u" holds "oops"'),
        (FRAME.assign(u=1j), "complex"),
        (FRAME.assign(device=["a", None, "b", "b"]), "is empty"),
        (FRAME[["device"]], "no column of numbers"),
        (FRAME[:0], "no rows"),
    ],
)
def test_refusals(points, words):
    assert words in refusal(dataset, points)
