"""Every line and number is used, or passed over for a reason that the user is told."""

import json
import logging
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from common.errors import InputError
from tests.support.data_files import read, saved, warnings_of

SEPARATORS = st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"])
TITLES = ["Roof", "# gain 20", "Roof mast, east side", "Saved 2031-02-03 04:05", ""]
STAMPS = ["", "", "", "18:02:{:02}.125 -> ", "[18:02:{:02}] "]
PREFIXES = ["18:02:{:02} ", "rx:", "n{}=", "DATA> "]


class Written(NamedTuple):
    lines: list[str]
    rows: list[list[float]]  # no two values are alike, so each can be traced


@st.composite
def tables(draw, plain):
    """A `plain` table has one reading; the others may be refused, or read with a warning."""
    width, height = draw(st.integers(1 + plain, 4)), draw(st.integers(1 + 5 * plain, 12))
    fraction = 0.25 if plain else draw(st.sampled_from([0.25, 0]))
    rows = [[100 + 11 * r + 1000 * c**2 + fraction for c in range(width)] for r in range(height)]
    separator, other = draw(SEPARATORS), draw(SEPARATORS)
    mark = draw(st.sampled_from(["", "", "#", "# "]))
    head = [mark + separator.join(["depth", "flow", "wind", "rain"][:width])]
    units = ["cm", "l/s", "km/h", "mm"][:width]
    for form in draw(st.sampled_from([[], ["{}"], ["[{}]"], ["{}", "[{}]"]])):
        head.append(mark + separator.join(map(form.format, units)))
    head *= not fraction or draw(st.booleans())  # only a header tells 100,1100 from a fraction
    stamps = [""] if separator.strip("\t").isspace() else STAMPS
    prefix = draw(st.sampled_from(stamps if plain else STAMPS + PREFIXES)) if fraction else ""
    may_index = head and not (plain or prefix or mark) and (separator + other).isspace()
    has_index = bool(may_index) and draw(st.booleans())
    switch = 0 if plain else draw(st.integers(bool(mark), height))
    restarts = draw(st.sets(st.integers(1, height), max_size=2))
    titles = TITLES[: 3 if head else 2] if plain else TITLES
    titles = titles + ["Run 7", "7 9"] * bool(fraction and height > 3 and not plain)
    lines = [*draw(st.lists(st.sampled_from(titles), max_size=2)), *[""] * plain, *head]
    for at, row in enumerate(rows):
        cells = [str(at)] * has_index + [f"{value:g}" for value in row]
        lines += head * (at in restarts)
        lines.append(prefix.format(at) + (separator if at < switch or plain else other).join(cells))
    return Written(lines, rows)


def counted(account, *kinds, warned=(True, False)):
    entries = account["passed_over"]
    return sum(e["count"] for e in entries if e["what"] in kinds and e["warned"] in warned)


def seeded(examples):
    shared = [HealthCheck.function_scoped_fixture]
    return settings(
        derandomize=True, max_examples=examples, deadline=None, suppress_health_check=shared
    )


@seeded(400)
@given(tables(plain=False))
def test_nothing_is_lost_or_added_without_a_warning(tmp_path, caplog, written):
    caplog.set_level(logging.INFO)
    caplog.clear()
    try:
        dataset = read(saved(tmp_path, "\n".join(written.lines) + "\n"))
    except InputError:
        return
    account, used = dataset.account, set(dataset.points.ravel().tolist())
    assert len(dataset.points) + counted(account, "line", "row") == len(written.lines)
    kept = [row for row in written.rows if used.intersection(row)]
    lost_columns = {at for row in kept for at, value in enumerate(row) if value not in used}
    if not account["doubts"]:
        assert len(written.rows) - len(kept) <= counted(account, "line", "row", warned=[True])
        assert bool(lost_columns) <= counted(account, "column", warned=[True])
        assert used <= {value for row in written.rows for value in row}
    warnings = warnings_of(caplog)
    assert all(doubt in warnings for doubt in account["doubts"])
    for entry in account["passed_over"]:
        if entry["why"] not in ("the header", "empty", "no numbers"):
            assert entry["why"] in (warnings if entry["warned"] else caplog.text)


@seeded(150)
@given(tables(plain=True))
def test_a_table_with_one_reading_is_read_whole(tmp_path, written):
    dataset = read(saved(tmp_path, "\n".join(written.lines) + "\n"))
    assert dataset.points.tolist() == written.rows


@pytest.mark.parametrize(
    ("text", "points", "warning"),
    [
        ("Trial 4\nleft 0.5\nright 0.75\n", [[4], [0.5], [0.75]], "If it is a title"),
        ("    u    v\n0  0.5  7.5\n1  0.25  6.5\n", [[0.5, 7.5], [0.25, 6.5]], ""),
        ("     u\n0  0.5\n1  0.25\n", [[0.5], [0.25]], ""),
        ("u\n1 0.5\n2 0.25\n", [[1, 0.5], [2, 0.25]], "only counts the rows"),
        ("2 3\n0.5,7.5\n0.25,6.5\n", [[0.5, 7.5], [0.25, 6.5]], "it looks like data"),
        ("30 400\n", [[30, 400]], ""),
        ("u v\n30 400\n", [[30, 400]], ""),
    ],
)
def test_odd_layouts(tmp_path, caplog, text, points, warning):
    assert read(saved(tmp_path, text)).points.tolist() == points
    assert warning in warnings_of(caplog) if warning else not warnings_of(caplog)


def test_the_account_is_small_plain_data(tmp_path):
    text = "u,v,note\n" + "1,2,a\n# 3,4\n,5,b\nu,v,note\n6,7,c\n" * 500
    account = read(saved(tmp_path, text)).account
    assert json.loads(json.dumps(account)) == account
    assert account["rows_used"] == 1000
    assert [(e["what"], e["count"], e["warned"]) for e in account["passed_over"]] == [
        ("line", 1, False),
        ("line", 500, True),
        ("line", 500, False),
        ("column", 1, False),
        ("row", 500, True),
    ]
    assert max(len(entry["first"]) for entry in account["passed_over"]) == 10
