import numpy as np
import pytest

from tests.support.data_files import owners, read, refusal, saved


def test_one_file_for_each_device_matched_by_column_name(tmp_path):
    saved(tmp_path, "x,y,note\n1,2,a\n,3,b\n", "7.csv")
    saved(tmp_path, "Y;X\n4,5;3,5\n", "007.CSV")
    saved(tmp_path, "x,y,note\n", "header only.csv")
    saved(tmp_path, "", "empty.csv")
    np.savez(tmp_path / "pi.lab.npz", y=[6], x=[5])
    for clutter in (".DS_Store", "._7.csv", "~$7.xlsx", "README.txt", "plot.png"):
        saved(tmp_path, b"\0\1", clutter)
    dataset = read(tmp_path, columns=("x", "y"))
    assert dataset.device_names == ("007", "7", "empty", "header only", "pi.lab")
    assert dataset.points.tolist() == [[3.5, 4.5], [1, 2], [5, 6]]
    assert owners(dataset) == ["007", "7", "pi.lab"]
    assert (dataset.rows.tolist(), dataset.skipped_rows) == ([1, 2, 4], 1)
    assert read(tmp_path).points.tolist() == dataset.points[:, ::-1].tolist()


def test_a_device_column_or_a_count_replaces_the_file_names(tmp_path):
    saved(tmp_path, "site,x\nb,1\na,2\n", "monday.csv")
    saved(tmp_path, "site,x\nc,3\nb,4\n", "tuesday.csv")
    assert owners(read(tmp_path, device_column="site")) == ["b", "a", "c", "b"]
    assert read(tmp_path, devices=2).device_names == ()


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("b.csv", "x\n1\n", 'b.csv has no column "y"'),
        ("b.csv", "x,y,z\n1,2,3\n", 'a.csv has no column "z"'),
        ("b.csv", "x,y\n1,oops\n", 'b.csv, line 2: column "y"'),
        ("a.txt", "x,y\n1,2\n", "two files for one device"),
    ],
)
def test_files_that_disagree(tmp_path, name, text, words):
    saved(tmp_path, "x,y\n1,2\n3,4\n", "a.csv")
    saved(tmp_path, text, name)
    assert words in refusal(read, tmp_path)


def test_a_folder_with_no_data(tmp_path):
    assert "no data file in it.\n" in refusal(read, tmp_path)
    for name in ("device=a", "device=b"):
        (tmp_path / name).mkdir()
        saved(tmp_path / name, "x\n1\n")
    assert 'only the subfolders "device=a", "device=b"' in refusal(read, tmp_path)
