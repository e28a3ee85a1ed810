import csv

import numpy as np
import pytest

from common.reading import read_centroids
from common.wording import spreadsheet_text
from tests.support.data_files import refusal, saved


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n1.5,2\n3,4\n",
        "Y,X\n2,1.5\n4,3\n",
        "1.5 2\n3 4\n",
        "1,5;2\n3;4\n",
        ",x,y,size\n0,1.5,2,10\n1,3,4,20\n",
        "north,1.5,2\nsouth,3,4\n",
        "Start\r\nx\ty\r\n1,5\t2\r\n\r\n3\t4\r\n".encode("utf-16"),
    ],
)
def test_columns_match_by_name_or_else_by_position(tmp_path, content):
    features, centroids = read_centroids(saved(tmp_path, content), ("x", "y"))
    assert (features, centroids.tolist()) == (("x", "y"), [[1.5, 2], [3, 4]])


@pytest.mark.parametrize(
    "features",
    [
        ("=1+1", "+x", "-x", "@x", "'=1+1", "'a"),
        ("<b>x</b>", "$a_$", "../x", "a;b", "c,d", "e f"),
        ("0", "1"),
        ("2019",),
        ("x", "X"),
        ("index", "device", "NA"),
        ("# of visits", "y"),
        ("% share", "y"),
        ("[m]", "(s)"),
        ("weight, net",),
        ("a;b",),
    ],
)
def test_written_centroids_come_back_exactly(tmp_path, features):
    centroids = np.random.default_rng(0).normal(size=(5, len(features)))
    path = tmp_path / "centroids.csv"
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([map(spreadsheet_text, features), *centroids.tolist()])
    found = read_centroids(path, features)
    assert found[0] == features
    assert np.array_equal(found[1], centroids)


def test_only_what_a_spreadsheet_would_compute_is_escaped():
    for name in ("=1+1", "+x", "-x", "@x", "\tx", " =1"):
        assert spreadsheet_text(name) == f"'{name}"
    for name in ("x", "a=b", "007", "<b>x</b>"):
        assert spreadsheet_text(name) == name


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\n1,2\n3,\n", 'line 3: column "y" has no value'),
        ("x,y\n1,inf\n", "infinite"),
        ("x,y\n1,-1e160\n", "squares overflow"),
        ("x,z\n1,2\n", 'no column "y"'),
        ("1,2,4\n", "3 columns of numbers, but the data has 2"),
        ("x,y\n", "0 centroids"),
        ("x,y\n" + "1,2\n" * 10_001, "10,001 centroids"),
        ('x,y\n"1,234",2\n', "decimal point"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_no_setting_of_the_data_file(tmp_path, text, words):
    message = refusal(read_centroids, saved(tmp_path, text), ("x", "y"))
    assert words in message
    assert "--set" not in message
