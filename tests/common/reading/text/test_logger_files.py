"""Tables as loggers, terminals and phones write them."""

import pytest

from tests.support.data_files import owners, read, refusal, saved, warnings_of

POINTS = [[0.5, 31.0], [0.75, 30.5], [4.25, 12.0], [4.5, 11.5], [0.25, 32.5], [4.0, 13.0]]


def rows(form="{u},{v}", start=0, stop=None):
    numbered = list(enumerate(POINTS))[start:stop]
    return "".join(form.format(n=n, u=u, v=v) + "\n" for n, (u, v) in numbered)


def restarted(head, form="{u},{v}", again=None):
    return head + rows(form, stop=4) + (again or head) + rows(form, 4)


TOA5 = """"TOA5","roof","CR300","77"
"TIMESTAMP","RECORD","u","v"
"TS","RN","mm","%"
"","","Tot","Smp"
"""
WHOLE = {
    "spaces, then tabs": "u v\n" + rows("{u} {v}", stop=2) + rows("{u}\t{v}", 2),
    "commas, then semicolons": "u,v\n" + rows(stop=2) + rows("{u};{v}", 2),
    "header again": restarted("u,v\n"),
    "header again, in capitals": restarted("u,v\n", again="U, V\n"),
    "header again, with a BOM": restarted("\ufeffu,v\n"),
    "header again, behind #": restarted("# u v\n", "{u} {v}"),
    "header again, over an index": restarted(",u,v\n", "{n},{u},{v}"),
    "banner with a new date": restarted("Boot 03.02.31\nu,v\n", again="Boot 04.02.31\nu,v\n"),
    "bare units": "when,u,v\nUTC,mm,m/s\n" + rows("2031-02-0{n},{u},{v}"),
    "bare units again": restarted("u;v\nµg/m³;Deg C\n", "{u};{v}"),
    "units as climate files spell them": "u,v\nkg m-3,degrees_north\n" + rows(),
    "types and units": "u,v\nfloat,float\nhPa,dBm\n" + rows(),
    "names and units behind #": "#u v\n#hPa degC\n" + rows("{u} {v}"),
    "names and units behind %": "% u v\n% hPa degC\n" + rows("{u} {v}"),
    "names behind //": "// u,v\n" + rows(),
    "TOA5": restarted(TOA5, '"2031-02-03 04:05:00",{n},{u},{v}'),
    "serial monitor": "18:02:00.001 -> u,v\n" + rows("18:02:0{n}.125 -> {u},{v}"),
    "terminal log": "u\tv\n" + rows("[2031-02-03 18:02:0{n}.125] {u}\t{v}"),
    "JSON above the table": '{"rate": 50}\n{"gain": 2}\n u,v\n' + rows(),
    "notes like Octave's": "# name: roof\n# type: trial\nu,v\n" + rows(),
}


@pytest.mark.parametrize("text", WHOLE.values(), ids=WHOLE)
@pytest.mark.parametrize("columns", [None, ("u", "v")])
def test_every_row_is_read_with_no_warning(tmp_path, caplog, text, columns):
    dataset = read(saved(tmp_path, text), columns=columns)
    assert (dataset.features, dataset.points.tolist()) == (("u", "v"), POINTS)
    assert not warnings_of(caplog)


def test_a_header_of_numbers_may_come_again(tmp_path):
    dataset = read(saved(tmp_path, restarted(",0,1\n", "{n},{u},{v}")))
    assert dataset.points.tolist() == POINTS


def test_names_in_capitals_behind_a_mark(tmp_path):
    path = saved(tmp_path, "#RAIN TEMP\n#mm degC\n" + rows("{u} {v}"))
    assert read(path, columns=("RAIN", "TEMP")).points.tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("u,v\n" + rows(stop=2) + "u,v,w\n" + rows("{u},{v},1.5", 2), "2 lines not used"),
        ("u,v\n" + rows() + "#1.5,2.5\n", "a comment, but it looks like data"),
        ("u,v\n" + rows() + "Card removed\n", "text among the rows"),
        (rows("18:02:0{n} {u},{v}"), '"column1" (such as "18:02:00 0.5")'),
        (rows("rx:{u},{v}"), '"column1" (such as "rx:0.5")'),
        (rows("$ID,{u},{v}*7C"), '"column3" (such as "31.0*7C")'),
        ("Counts\n3,14\n2,71\n", "They are read as decimal marks"),
        ("Roof,East\nT,s\n" + rows(), "units, or more of the header"),
        ("u,v\nbushels,cubits\n" + rows(), "line 2 is read as the header"),
    ],
)
def test_what_may_be_data_is_not_passed_over_without_a_warning(tmp_path, caplog, text, words):
    read(saved(tmp_path, text))
    assert words in warnings_of(caplog)


@pytest.mark.parametrize(
    "text",
    [
        restarted("u,v\n", again="v,u\n"),
        restarted("# u v\n", "{u} {v}", again="# v u\n"),
        "u,v,w\n" + rows("{u},{v},1.5", stop=4) + "u,v\n" + rows(start=4),
    ],
)
def test_a_header_that_changes_is_refused(tmp_path, text):
    assert "line 6: a second header" in refusal(read, saved(tmp_path, text))


def test_a_seldom_measured_column_does_not_cost_most_rows(tmp_path, caplog):
    saved(tmp_path, "u,v,ping\n" + rows("{u},{v},--", stop=3), "east.csv")
    saved(tmp_path, "u,v,ping\n" + rows("{u},{v},8", 3, 4) + rows("{u},{v},", 4), "west.csv")
    dataset = read(tmp_path)
    assert (dataset.points.tolist(), owners(dataset)) == (POINTS, ["east"] * 3 + ["west"] * 3)
    assert '"ping"' in warnings_of(caplog)
    caplog.clear()
    assert read(tmp_path, columns=("u", "ping")).skipped_rows == 5
    assert '"ping" is empty in 5 of 6 rows; to keep more' in warnings_of(caplog)


@pytest.mark.parametrize("code", ["2147483647", "-2147483648", "-9999", "-999.9", "65535", "-127"])
def test_a_code_for_no_reading_is_named_with_its_line(tmp_path, caplog, code):
    dataset = read(saved(tmp_path, f"u,v\n{rows()}1,{code}\n"))
    assert len(dataset.points) == 7
    assert dataset.account["doubts"] == [warnings_of(caplog)]
    assert f'line 8: column "v" holds {code} ' in warnings_of(caplog)


@pytest.mark.parametrize("cells", ["250 600 999", "0 0 65535", "-60 -85 -99", "3 40000 65535"])
def test_a_code_among_its_like_is_a_reading(tmp_path, caplog, cells):
    read(saved(tmp_path, "u\n" + cells.replace(" ", "\n")))
    assert not warnings_of(caplog)
