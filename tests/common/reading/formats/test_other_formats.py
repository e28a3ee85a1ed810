import bz2
import datetime
import gzip
import lzma
import struct
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import polars as pl
import pytest
from scipy.io import savemat
from scipy.sparse import csc_matrix

from common import limits
from tests.support.data_files import OWNERS, POINTS, owners, read, refusal, saved, table_text

X, Y = np.transpose(POINTS)
SHEET = [
    ["device", "x", "y"],
    *([name, *point] for name, point in zip(OWNERS, POINTS, strict=True)),
]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


def npz(folder, **arrays):
    np.savez_compressed(folder / "data.npz", **arrays)
    return folder / "data.npz"


def npy(folder, array):
    np.save(folder / "data.npy", array)
    return folder / "data.npy"


def mat(folder, **variables):
    savemat(folder / "data.mat", variables, do_compression=True)
    return folder / "data.mat"


def cells(names):
    return np.array(names, dtype=object)


def mat73(folder, **variables):
    """As MATLAB lays it out: transposed, with text as UTF-16 and cells as references."""

    def store(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                store(item, field, inner)
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
            item, kind = group.create_dataset(name, data=codes[:, None]), "char"
        elif isinstance(value[0], str):
            pool = group.file.require_group("#refs#")
            links = [[store(pool, str(len(pool)), text).ref for text in value]]
            item, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(folder / "data.mat", "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with (folder / "data.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return folder / "data.mat"


def parquet(folder, **columns):
    pl.DataFrame(columns).write_parquet(folder / "data.parquet")
    return folder / "data.parquet"


TEXT = table_text(header=SHEET[0]).encode()
ARFF = """% Weka's comments may hold "any quotes
@RELATION 'two words'
@ATTRIBUTE device {Zürich,NA,no}
@attribute 'x' REAL
@attribute\ty\tnumeric
@attribute kind {0,1}
@attribute note string

@DATA
'Zürich',1.5,-2.25,0,'it\\'s, "odd"'
% that's all "but
NA, 431000.25, 3, 1, ?
"no",0.001,4.5,1,plain
"""
WRITERS = {
    "xlsx": lambda at: workbook(at, data=SHEET),
    "xlsx with a title, a margin and notes": lambda at: workbook(
        at,
        notes=[["Read me"]],
        data=[["Survey"], [], *([None, *row, datetime.date(2024, 1, 1)] for row in SHEET)],
    ),
    "npz matrix": lambda at: npz(at, points=POINTS, features=["x", "y"], device=OWNERS),
    "npz, any name": lambda at: npz(at, X=POINTS, features=[b"x", b"y"], device=OWNERS, seed=1),
    "npz vectors": lambda at: npz(at, x=X, y=Y, Device=OWNERS),
    "npy records": lambda at: npy(at, np.rec.fromarrays([OWNERS, X, Y], names="device,x,y")),
    "mat matrix": lambda at: mat(at, X=POINTS, features=cells(["x", "y"]), device=cells(OWNERS)),
    "mat chars": lambda at: mat(at, points=POINTS, features=["x", "y"], device=OWNERS),
    "mat vectors": lambda at: mat(at, x=X, y=Y[:, None], device=cells(OWNERS), fs=2e6, by="me"),
    "mat struct": lambda at: mat(at, s={"x": X, "y": Y, "device": cells(OWNERS)}),
    "mat struct of chars": lambda at: mat(
        at, s={"X": POINTS, "features": ["x", "y"], "device": OWNERS}
    ),
    "mat with an empty struct": lambda at: mat(at, x=X, y=Y, device=cells(OWNERS), options={}),
    "gzip": lambda at: saved(at, gzip.compress(TEXT), "data.csv.gz"),
    "bzip2": lambda at: saved(at, bz2.compress(TEXT), "data.csv.bz2"),
    "xz": lambda at: saved(at, lzma.compress(TEXT), "data.csv.xz"),
}
# These do not tell a file that is cut short from one that their reader cannot follow.
UNCHECKED_WRITERS = {
    "mat 7.3": lambda at: mat73(at, points=POINTS, features=["x", "y"], device=OWNERS, by="me"),
    "mat 7.3 struct": lambda at: mat73(at, s={"x": X, "y": Y, "device": OWNERS}),
    "parquet": lambda at: parquet(
        at, device=OWNERS, x=X, y=Y, day=[datetime.date(2031, 2, 3)] * 3, note=["a", None, "b"]
    ),
    "arff": lambda at: saved(at, ARFF, "data.arff"),
}
ALL_WRITERS = WRITERS | UNCHECKED_WRITERS


@pytest.mark.parametrize("write", ALL_WRITERS.values(), ids=ALL_WRITERS)
def test_every_format_gives_the_same_data(tmp_path, write):
    path = write(tmp_path)
    dataset = read(path)
    assert (dataset.features, dataset.points.tolist()) == (("x", "y"), POINTS)
    assert owners(dataset) == OWNERS
    renamed = path.rename(tmp_path / "misnamed.csv")
    assert read(renamed, columns=("Y",)).points.ravel().tolist() == Y.tolist()


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, write):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[:-20])
    assert "cut short" in refusal(read, path)


@pytest.mark.parametrize(
    "write",
    [
        lambda at: npy(at, POINTS),
        lambda at: npy(at, np.asfortranarray(POINTS).astype(">f8")),
        lambda at: npz(at, arr_0=POINTS),
        lambda at: mat(at, X=POINTS),
        lambda at: mat(at, X=csc_matrix(POINTS)),
    ],
)
def test_a_bare_matrix(tmp_path, write):
    dataset = read(write(tmp_path))
    assert (dataset.features, dataset.points.tolist()) == (("column1", "column2"), POINTS)
    assert dataset.device_names == ()


def test_numbered_devices_and_missing_values(tmp_path):
    path = mat(tmp_path, points=[[1.0], [np.nan], [3.0]], device=[7.0, 7.0, 10.0])
    dataset = read(path)
    assert (owners(dataset), dataset.skipped_rows, dataset.rows.tolist()) == (
        ["7", "10"],
        1,
        [1, 3],
    )
    dataset = read(npy(tmp_path, [[2, 5], [1, 6]]), device_column="column1")
    assert (owners(dataset), dataset.points.tolist()) == (["2", "1"], [[5], [6]])


@pytest.mark.parametrize(
    "write",
    [
        lambda at: workbook(at, first=[["a"], [1], [2]], second=SHEET),
        lambda at: npz(at, first=np.eye(2), second=POINTS),
        lambda at: mat(at, first=np.eye(2), second=POINTS),
    ],
)
def test_data_table_chooses_among_several(tmp_path, write):
    path = write(tmp_path)
    assert "data.table" in refusal(read, path)
    assert '"first", "second"' in refusal(read, path, table="third")
    assert read(path, table="Second").points.tolist() == POINTS


@pytest.mark.parametrize("rows", [0, 3])
def test_a_nodes_share_comes_back_exactly(tmp_path, rows):
    features = ("device", "index", "Unnamed: 0", "x", "X", " x", "=1+1", "'=1+1", "7", "NA")
    points = np.random.default_rng(0).integers(9, size=(rows, len(features))) * 1.0
    path = npz(tmp_path, points=points, features=features)
    for columns in (None, features):
        dataset = read(path, need_devices=False, columns=columns)
        assert (dataset.features, dataset.device_names) == (features, ())
        assert np.array_equal(dataset.points, points)


def test_csv_and_npz_load_no_heavy_library(tmp_path):
    script = (
        "import sys; from common.settings.experiment import Data\n"
        "from common.reading import read_dataset\n"
        "for path in sys.argv[1:]: read_dataset(Data(file=path))\n"
        "print({'pandas', 'scipy', 'openpyxl', 'numba', 'polars', 'h5py'} & set(sys.modules))"
    )
    paths = [npz(tmp_path, points=POINTS), saved(tmp_path, "x\n1\n")]
    assert subprocess.check_output([sys.executable, "-c", script, *paths]).strip() == b"set()"


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda at: npz(at, points=np.array([[{}]])), "could run code"),
        (lambda at: npy(at, np.ones((2, 2), complex)), "real and imaginary"),
        (lambda at: npy(at, np.ones((2, 20_000))), "transpose"),
        (lambda at: npy(at, [[1, 2], [3, np.inf]]), 'row 2: column "column2" holds "inf"'),
        (lambda at: npz(at, points=POINTS, features=["x"]), "does not match the 2 columns"),
        (lambda at: npz(at, points=POINTS, device=["a"]), "does not match the 3 rows"),
        (lambda at: npz(at, x=[1, 2], y=[1]), "does not match"),
        (lambda at: workbook(at, data=[*SHEET, ["a", 1, "#DIV/0!"]]), 'row 5: column "y"'),
        (lambda at: workbook(at, data=[["x", "y"], [1.5, "2,5"]]), "data.decimal"),
        (lambda at: workbook(at, data=[]), "no rows"),
    ],
)
def test_refusals(tmp_path, write, words):
    assert words in refusal(read, write(tmp_path))


def test_whole_numbers_in_arff_are_not_one_decimal(tmp_path):
    text = "@relation r\n@attribute u integer\n@attribute v integer\n@data\n3,14\n2,71\n"
    assert read(saved(tmp_path, text)).points.tolist() == [[3, 14], [2, 71]]


def test_parquets_gaps_decimals_and_saved_index(tmp_path):
    price = pl.Series(["0.1", None, "2.7"]).cast(pl.Decimal(9, 1))
    dataset = read(parquet(tmp_path, points=[4, 5, 6], price=price, __index_level_0__=[7, 3, 9]))
    assert (dataset.points.tolist(), dataset.skipped_rows) == ([[4, 0.1], [6, 2.7]], 1)


@pytest.mark.parametrize(
    ("text", "name", "cure"),
    [
        ("# Created by Octave\n# name: u\n# type: matrix\n# rows: 1\n 3 4\n", "Octave", "save -v7"),
        ("+1 1:0.5 4:7\n-1 2:0.25\n", "LIBSVM", "load_svmlight_file"),
        ("# ranked\n3 qid:1 1:0.5 # first\n", "LIBSVM", "load_svmlight_file"),
        ('{"u": 0.5, "v": 7}\n{"u": 1, "v": 8}\n', "JSON", "read_json"),
        ('[\n  {\n    "u": 0.5\n  }\n]\n', "JSON", "read_json"),
        ("[0.5, 7, 1]\n[1.5, 8, 2]\n", "JSON", "read_json"),
        ("@relation r\n@attribute u real\n@data\n{0 0.5}\n", "sparse", "CSV"),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_foreign_format_is_refused_by_name(tmp_path, text, name, cure, pack):
    cause, advice = refusal(read, saved(tmp_path, pack(text.encode()))).split("\n")
    assert name in cause.removeprefix(str(tmp_path))
    assert cure in advice


def test_matlab_73_without_its_library_names_the_extra(tmp_path, monkeypatch):
    path = mat73(tmp_path, points=POINTS)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "'-v7'" in refusal(read, path)
    assert "airmeans[matlab]" in refusal(read, path)


def test_a_matlab_table_is_refused_with_the_cure(tmp_path):
    opaque = struct.pack("<6I", 14, 16, 6, 8, 17, 0)
    path = saved(tmp_path, mat(tmp_path, X=POINTS).read_bytes()[:128] + opaque, "table.mat")
    assert "writetable" in refusal(read, path)


@pytest.mark.parametrize(
    ("limit", "write"),
    [
        ("MAX_FILE_BYTES", lambda at: npz(at, points=np.zeros((50_000, 2)))),
        ("MAX_FILE_BYTES", lambda at: mat(at, points=np.zeros((50_000, 2)))),
        ("MAX_FILE_BYTES", lambda at: saved(at, gzip.compress(b"0,0\n" * 50_000))),
        ("MAX_WORKBOOK_BYTES", lambda at: workbook(at, data=[[0, 0]] * 2000)),
    ],
)
def test_the_size_limit_holds_for_what_is_packed(tmp_path, monkeypatch, limit, write):
    monkeypatch.setattr(limits, limit, 100_000)
    assert "once unpacked" in refusal(read, write(tmp_path))


def test_a_shape_past_the_limit_is_refused_before_loading(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    with (
        zipfile.ZipFile(tmp_path / "a.npz", "w") as archive,
        archive.open("points.npy", "w") as file,
    ):
        np.lib.format.write_array_header_1_0(file, header)
    assert "50,000,000 rows" in refusal(read, tmp_path / "a.npz")
