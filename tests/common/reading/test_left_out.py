"""What a file holds beside or instead of a table is named, and never passed over in silence."""

import numpy as np
import polars as pl
import pytest
from scipy import sparse

from tests.support.data_files import read, refusal, saved, warnings_of

PAIRS = [[1, 2], [3, 5], [8, 13]]


@pytest.mark.parametrize(
    "cells",
    [
        pl.Series(PAIRS),
        pl.Series(PAIRS, dtype=pl.Array(pl.Float32, 2)),
        pl.Series([None, [1.5], [2.5]]),
        pl.Series([{"lat": lat, "lon": lon} for lat, lon in PAIRS]),
    ],
    ids=["list", "array", "gap first", "struct"],
)
def test_a_parquet_column_of_vectors_is_named(tmp_path, caplog, cells):
    pl.DataFrame({"key": [7, 3, 9], "vector": cells}).write_parquet(file := tmp_path / "a.parquet")
    assert read(file, columns=("key",)).features == ("key",)
    assert not warnings_of(caplog)
    read(file)
    assert '"vector" holds a list of numbers' in warnings_of(caplog)


def test_a_text_column_of_vectors_is_named(tmp_path, caplog):
    read(saved(tmp_path, 'key,vector\n7,"[1, 2]"\n3,"[3, 5]"\n'))
    assert '"vector" (such as "[1, 2]")' in warnings_of(caplog)


def test_images_beside_their_labels_are_the_points(tmp_path):
    np.savez(file := tmp_path / "a.npz", x=np.arange(12).reshape(3, 2, 2), y=[0, 1, 0])
    assert read(file).points.tolist() == np.arange(12).reshape(3, 4).tolist()


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_a_sparse_matrix_is_refused_with_the_way_to_convert_it(tmp_path, layout):
    sparse.save_npz(file := tmp_path / "a.npz", sparse.csr_matrix(PAIRS).asformat(layout))
    assert "toarray()" in refusal(read, file)


@pytest.mark.parametrize("beside", [{}, {"labels": [0, 1, 0]}])
def test_a_saved_dict_is_refused_unless_the_points_are_beside_it(tmp_path, beside):
    np.savez(file := tmp_path / "a.npz", everything={"x": PAIRS}, **beside)
    assert '"everything" holds Python objects' in refusal(read, file)
    np.savez(file, about={"unit": "m"}, x=PAIRS, **beside)
    assert read(file).points.tolist() == PAIRS


@pytest.mark.parametrize(
    "text", ["a;b\n10,1200\n31,1700\n", "a\tb\n1.5,2.5\n3.5,4\n", "a,b\n1.5;2.5\n3.5;4\n"]
)
def test_a_header_with_another_delimiter_is_named(tmp_path, caplog, text):
    assert len(read(saved(tmp_path, text)).points) == 2
    assert "a header whose delimiter is not the rows' (see data.delimiter" in warnings_of(caplog)
