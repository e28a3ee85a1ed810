import csv
import io
import logging
import os
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common import limits
from common.errors import InputError
from tests.support.data_files import OWNERS, POINTS, owners, read, refusal, saved, table_text

CLEAN = table_text()
SAME_AS_CLEAN = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "dos end": CLEAN + "\x1a",
    "semicolons": table_text(";"),
    "tabs": table_text("\t"),
    "bars": table_text("|"),
    "spaces": table_text(" "),
    "aligned": table_text(" ", cell="{:>12}"),
    "spaces and tabs": table_text(" ").replace(" ", "\t", 3),
    "decimal comma": table_text(";", ","),
    "decimal comma, tabs": table_text("\t", ","),
    "decimal comma, spaces": table_text(" ", ","),
    "decimal comma, quoted": table_text(",", ",", cell='"{}"'),
    "sep line": "sep=;\r\n" + table_text(";"),
    "sep line after a BOM": "\ufeffsep=|\n" + table_text("|"),
    "title": "Survey 2024\n\n" + CLEAN,
    "title from a spreadsheet": "Survey,,\n,,\n" + CLEAN,
    "title with commas": "Survey, north, March 2024\n" + CLEAN,
    "title over spaces": "Survey of the north side\n" + table_text(" "),
    "instrument's preamble": "Gain,10\nCentre,915e6\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN.replace("NA,", "# moved\nNA,"),
    "header as a comment": "# " + table_text(" "),
    "units": CLEAN.replace("y\n", "y\n,[m],(km)\n"),
    "fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "padded": table_text(cell="  {} "),
    "padded and quoted": table_text(cell=' "{}" '),
    "padded with NULs": table_text(cell="{}\0"),
    "no-break spaces": table_text(cell="{}\xa0"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in rows": CLEAN.replace("\n", ",\n").replace("y,", "y"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "typeset minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("1.5", "１．５"),
    "thousands": CLEAN.replace("431000.25", '"431,000.25"'),
    "thousands, decimal comma": table_text(";", ",").replace("431000", "431.000"),
    "thousands by spaces": table_text(";", ",").replace("431000", "431\u202f000"),
    "other spellings": CLEAN.replace("0.001", "1.0D-03").replace("4.5", "+.45e1"),
    **{
        f"index named {name!r}": "".join(
            f"{label},{line}\n"
            for label, line in zip([name, 7, 0, 3], CLEAN.splitlines(), strict=True)
        )
        for name in ("", '""', "Unnamed: 0", "index", "...1")
    },
    "R's row names": '"site" "x" "y"\n"1" "Zürich" 1.5 -2.25\n"2" "NA" 431000.25 3\n'
    '"3" "no" 0.001 4.5\n',
}


@pytest.mark.parametrize("content", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
@pytest.mark.parametrize("columns", [None, ("X", "Y")])
def test_a_file_as_people_save_it_equals_the_clean_one(tmp_path, content, columns):
    dataset = read(saved(tmp_path, content), device_column="Site", columns=columns)
    assert dataset.features == ("x", "y")
    assert dataset.points.tolist() == POINTS
    assert owners(dataset) == OWNERS
    assert dataset.device_names == ("NA", "Zürich", "no")
    assert (dataset.rows.tolist(), dataset.skipped_rows) == ([1, 2, 3], 0)


@pytest.mark.parametrize("content", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_the_header_is_found_with_no_name_to_look_for(tmp_path, content):
    dataset = read(saved(tmp_path, content))
    assert (dataset.features, dataset.points.tolist()) == (("x", "y"), POINTS)


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (" ", "."), (";", ","), (" ", ",")])
@pytest.mark.parametrize("title", ["", "Survey\n"])
def test_no_header(tmp_path, delimiter, mark, title):
    path = saved(tmp_path, title + table_text(delimiter, mark, header=None))
    dataset = read(path, device_column="column1")
    assert (dataset.features, dataset.points.tolist()) == (("column2", "column3"), POINTS)
    assert owners(dataset) == OWNERS
    assert read(path, columns=("column3",)).points.tolist() == [[-2.25], [3], [4.5]]
    named = read(path, columns=("x", "y"))
    assert (named.features, named.points.tolist()) == (("x", "y"), POINTS)


@pytest.mark.parametrize(
    ("text", "features", "points"),
    [
        ("x\n1,5\n2,25\n", ("x",), [[1.5], [2.25]]),
        ("bill length\n1.5\n2\n", ("bill length",), [[1.5], [2]]),
        ("Survey, March\nx,y\n1,5\n2,25\n", ("x", "y"), [[1, 5], [2, 25]]),
        ("1,2\n1.5,1.8\n", ("column1", "column2"), [[1, 2], [1.5, 1.8]]),
        ("3,4", ("column1", "column2"), [[3, 4]]),
        ("# of visits,% share\n3,4", ("# of visits", "% share"), [[3, 4]]),
        ("Gain,10\n" * 150 + "hz,db\n" + "1,2\n" * 300, ("hz", "db"), [[1, 2]] * 300),
        ("x y\n10 200\n15 300\n", ("x", "y"), [[10, 200], [15, 300]]),
        ("#,x\n1,5\n2,6\n", ("x",), [[5], [6]]),
        ("# raw\n0 -1\n0 1\n0 2\n", ("column1", "column2"), [[0, -1], [0, 1], [0, 2]]),
        ("Survey, 2024\ndevice,x\na,1\nb,2\nb,2\n", ("x",), [[1], [2], [2]]),
        ("My big survey\n\nx y\n0 1.5 2\n1 3 4\n", ("x", "y"), [[1.5, 2], [3, 4]]),
        ("x,y\n3,4", ("x", "y"), [[3, 4]]),
        (",0,1\n0,1.5,2\n1,3,4\n", ("0", "1"), [[1.5, 2], [3, 4]]),
        (",x\n0,1.5\n1,3\n", ("x",), [[1.5], [3]]),
        ("device,2019,2020\na,1,2\nb,3,4\n", ("2019", "2020"), [[1, 2], [3, 4]]),
        ("index,x\n1.33,1\n1.5,2\n", ("index", "x"), [[1.33, 1], [1.5, 2]]),
        ("place,x\nNew York City,1\nSan Luis Obispo,2\n", ("x",), [[1], [2]]),
        ("t,x\n2024-01-01 10:00,1\n2024-01-02 11:00,2\n", ("x",), [[1], [2]]),
        ("code,x\n1_2,1\n3_4,2\n", ("x",), [[1], [2]]),
        ('note,x\n"two\nlines; here",1\n5" pipe,2\n', ("x",), [[1], [2]]),
        ('x,n\n1.5,"3,750"\n2.5,950\n', ("x", "n"), [[1.5, 3750], [2.5, 950]]),
    ],
)
def test_small_tables(tmp_path, text, features, points):
    dataset = read(saved(tmp_path, text))
    assert (dataset.features, dataset.points.tolist()) == (features, points)


@pytest.mark.parametrize(
    ("text", "setting", "value", "first_point"),
    [
        ('x,y\n"1,234",5\n"2,345",6\n', "decimal", ".", [1234, 5]),
        ('x,y\n"1,234",5\n"2,345",6\n', "decimal", ",", [1.234, 5]),
        ("x;y\n1.234;5,5\n2,5;6,5\n", "decimal", ",", [1234, 5.5]),
        ("0,1\n1.5,2.5\n3.5,4.5\n", "header", True, [1.5, 2.5]),
        ("0,1\n1.5,2.5\n3.5,4.5\n", "header", False, [0, 1]),
        ("site,2019,2020\na,1.5,2.5\nb,3.5,4.5\n", "header", True, [1.5, 2.5]),
        ("x,7\n1.5,2.5\n3.5,4.5\n", "header", True, [1.5, 2.5]),
        ("Survey of the north\n1,5\n2,5\n", "delimiter", "comma", [1, 5]),
        ("0,06\n1,5\n", "decimal", ",", [0.06]),
        ("x:y\n1:2\n3:4\n", "delimiter", ":", [1, 2]),
        ("名、,x\n、あ,1\n".encode("shift_jis"), "encoding", "shift_jis", [1]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    tmp_path, text, setting, value, first_point
):
    path = saved(tmp_path, text)
    assert f"data.{setting}" in refusal(read, path)
    assert read(path, **{setting: value}).points[0].tolist() == first_point


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.encode("cp1252"), "data.encoding"),
        ("x;y\n1,234;2\n", "data.decimal"),
        ("1,5\n2,25\n", "data.decimal"),
        ("a 17,9\nb 41,1\n", "data.decimal"),
        ("0,1\n5,6\n7,3\n", "data.header"),
        ("id,x\n1,5\n2,3\n3,8\n4,1\n5,1\n", '"id" only counts the rows'),
        ("x,y\n1,12 m\n2,13 m\n", 'most of its cells are text; "y"'),
        ("x,y\n1,(12)\n2,(13)\n", 'most of its cells are text; "y"'),
        ("x,y\n1,2\n2,a\n3,b\n", 'most of its cells are text; "y"'),
        ("device,x\nlab,1\nLab,2\n", "two devices"),
        ("device,x\na,1\nb,\n", 'no device, for "b"'),
    ],
)
def test_a_guess_is_never_silent(tmp_path, caplog, content, words):
    read(saved(tmp_path, content))
    assert any(words in r.message and r.levelno == logging.WARNING for r in caplog.records)


def test_one_stray_byte_leaves_the_rest_utf8(tmp_path):
    content = "device,x\nZürich,1\n".encode() + "Genève,2\n".encode("cp1252")
    assert owners(read(saved(tmp_path, content))) == ["Zürich", "Genève"]


def test_device_names_stay_text(tmp_path):
    names = ["007", "7", "7.0", "NA", "nan", "no", "=1+1", "<b>x</b>", "$a_$", "../x", "#1"]
    path = saved(tmp_path, "Device,x\n" + "".join(f"{name},1\n" for name in names))
    assert owners(read(path)) == names


def test_the_device_column_is_a_feature_only_on_request(tmp_path):
    path = saved(tmp_path, "device,x\n1,5\n2,6\n")
    assert read(path).features == ("x",)
    dealt = read(path, devices=3)
    assert (dealt.features, dealt.device_names, dealt.device.tolist()) == (("x",), (), [0, 0])
    assert read(path, columns=("x", "device")).points.tolist() == [[5, 1], [6, 2]]


def test_rows_with_a_missing_feature_are_left_out_and_counted(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    text = "x,y,sex\n1,2,NA\nNA,3,f\n\n4,,m\n5,6,\n#N/A,nan,f\n7\n"
    dataset = read(saved(tmp_path, text))
    assert dataset.points.tolist() == [[1, 2], [5, 6]]
    assert (dataset.rows.tolist(), dataset.skipped_rows) == ([1, 4], 4)
    assert '4 rows not used: a feature is missing (column "y" is empty in 3 of 6' in caplog.text
    assert 'features "x", "y"; not used: "sex"' in caplog.text


def test_codes_that_sometimes_look_like_numbers_are_no_feature(tmp_path):
    codes = ["0E0", "1E2", *(f"{number}M" for number in range(5000))]
    path = saved(tmp_path, "code,x\n" + "".join(f"{code},1\n" for code in codes))
    assert read(path).features == ("x",)
    assert "line 4" in refusal(read, path, columns=("code",))


@pytest.mark.parametrize("rows_above", [0, 1, 40_000])
@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("a,1.5,12.5 m", 'column "y" holds "12.5 m"'),
        ("a,1.5,#DIV/0!", "not a number"),
        ("a,1.5,\x1b[2J", r"\x1b[2J"),
        ("a,1.5,1_000", "not a number"),
        ("a,1.5,true", "not a number"),
        ('a,1.5,"2,5"', "decimal"),
        ("a,-inf,2.5", 'column "x" holds "-inf", which is infinite'),
        ("a,1e999,2.5", "infinite"),
        ("a,1e200,2.5", "squares overflow"),
        ("a,1.5,2.5,3.5", "4 cells"),
        ('"a,1.5,2.5', "never closed"),
        (",1.5,2.5", 'device column "device" is empty'),
        ("a" * 201 + ",1.5,2.5", "200 characters"),
    ],
)
def test_one_bad_row_is_an_error_with_its_line(tmp_path, rows_above, row, words):
    good = "b,1.25,2.25\n"
    path = saved(tmp_path, f"Title\n\ndevice,x,y\n{good * rows_above}{row}\n{good * 2}")
    message = refusal(read, path)
    assert f"line {rows_above + 4}:" in message
    assert words in message


def test_lines_are_counted_through_cells_of_several_lines(tmp_path):
    path = saved(tmp_path, "note,x\n" + '"a\nb\nc",1\n' * 30_000 + "d,oops\n")
    assert "line 90002:" in refusal(read, path)


def test_a_short_and_a_long_row_do_not_cancel(tmp_path):
    assert "line 1003:" in refusal(read, saved(tmp_path, "x,y\n" + "1,2\n" * 1000 + "1\n1,2,3\n"))


def test_a_decimal_comma_that_first_turns_up_late(tmp_path):
    dataset = read(saved(tmp_path, "x;y\n" + "1;2\n" * 50_000 + "1,5;2\n"))
    assert dataset.points[-2:].tolist() == [[1, 2], [1.5, 2]]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("", {}, "no rows"),
        ("x,y\n", {}, "no rows"),
        ("a,b\nc,d\n", {}, "no column of numbers"),
        ("x,y\n1,\n,2\n", {}, "each of the 2 rows lacks a feature"),
        ("x,x\n1,2\n", {}, "both named"),
        ("x y z\n1 2 3\n4 5\n6 7 8\n", {}, "line 3"),
        ("site,x\na,1\nb,2\nc,4\nTotal,7\n", {}, "line 5: this row sums up"),
        ("latitude,y\n1,2\n", {"columns": ("lattitude",)}, 'Did you mean "latitude"'),
        ("x,y\n1,2\n", {"columns": ("x", "X")}, "twice"),
        ("x,y\n1,2\n", {"device_column": "site"}, "--device-column"),
        ("x,y\n1,2\n", {"encoding": "rot13"}, "data.encoding"),
        ("x,y\n1,2\n", {"delimiter": "ab"}, "data.delimiter"),
        (b"\x1f\x8b\x08\0", {}, "cut short"),
        (b"\xd0\xcf\x11\xe0\xa1", {}, "Excel"),
        ("\n<!DOCTYPE html>\n", {}, "web page"),
        (bytes(range(256)), {}, "not a text file"),
    ],
)
def test_refusals(tmp_path, content, options, words):
    assert words in refusal(read, saved(tmp_path, content), **options)


def test_a_wrong_path(tmp_path):
    saved(tmp_path, CLEAN)
    assert 'Did you mean "data.csv"' in refusal(read, tmp_path / "date.csv")
    assert "cannot be read" in refusal(read, tmp_path / ("x" * 300))
    os.mkfifo(tmp_path / "pipe")
    assert "not a regular file" in refusal(read, tmp_path / "pipe")


@pytest.mark.parametrize(
    ("text", "columns", "features"),
    [("device,x,y\n", None, ("x", "y")), ("x;y\n", ("Y",), ("y",)), ("", ("a",), ("a",))],
)
def test_a_node_may_hold_no_points(tmp_path, text, columns, features):
    dataset = read(saved(tmp_path, text), need_devices=False, columns=columns)
    assert (dataset.features, dataset.points.shape) == (features, (0, len(features)))


@pytest.mark.parametrize(
    "limit",
    ["ROWS", "VALUES", "FEATURES", "COLUMNS", "DEVICES", "FILE_BYTES", "LINE_LENGTH"],
)
def test_limits(tmp_path, monkeypatch, limit):
    path = saved(tmp_path, "device,w,x,y,z\n" + "".join(f"d{n},1,2,3,4\n" for n in range(4)))
    monkeypatch.setattr(limits, f"MAX_{limit}", 3)
    assert "limit" in refusal(read, path)


@pytest.mark.parametrize("row", [b"1\n", b"1\r"])
def test_too_many_rows_are_refused_in_little_memory(tmp_path, row):
    path = saved(tmp_path, row * (limits.MAX_ROWS + 1000))
    tracemalloc.start()
    message = refusal(read, path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    path.unlink()
    assert "50,000,000 rows" in message
    assert peak < 5e6


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    values=st.lists(st.floats(-1e100, 1e100), min_size=2, max_size=40),
    spelling=st.sampled_from(["{!r}", "{:.17g}", "{:.18e}", "{:+.30e}", "{:.0f}", "{:.25f}"]),
    style=st.sampled_from([(",", "."), (" ", "."), (";", ",")]),
)
def test_numbers_are_read_exactly(tmp_path_factory, values, spelling, style):
    delimiter, mark = style
    cells = [spelling.format(value) for value in values]
    text = "".join(f"{cell}{delimiter}0.5\n".replace(".", mark) for cell in cells)
    dataset = read(saved(tmp_path_factory.mktemp("exact"), f"x{delimiter}y\n{text}"))
    assert dataset.points[:, 0].tolist() == [float(cell) for cell in cells]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_long_file_equals_what_was_written(tmp_path, delimiter, quoting):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(12_000, 2)) * 10.0 ** rng.integers(-30, 30, (12_000, 2))
    names = ["a"] * 5000 + rng.choice(["b c", 'd"e', "f,g;h"], 6000).tolist() + ["i\nj"] * 1000
    text = io.StringIO()
    rows = ([name, *point] for name, point in zip(names, points.tolist(), strict=True))
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([["device", "x", "y"], *rows])
    dataset = read(saved(tmp_path, text.getvalue()))
    assert np.array_equal(dataset.points, points)
    assert owners(dataset) == names


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.lists(st.sampled_from([*'\n\n\n,,;\t "#.-1205xé\0', "NA", "device", "sep=", "inf"])))
def test_any_text_gives_finite_points_or_a_refusal(tmp_path_factory, pieces):
    path = saved(tmp_path_factory.getbasetemp(), "".join(pieces), "any.csv")
    try:
        dataset = read(path)
    except InputError:
        return
    assert np.isfinite(dataset.points).all()
    assert dataset.points.shape == (len(dataset.device), len(dataset.features))
