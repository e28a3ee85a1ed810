"""Reading in bulk gives what reading line by line gives."""

import random
import subprocess
import sys

import pytest

from common.errors import InputError
from common.reading.text import bulk, delimited
from tests.support.data_files import read, saved

ODD_LINES = ["", "# note", "#a|1|2|c", "device|x|y|note", "a|1", "a|1|2|c|d", "|||", "Total|1|1|"]
ODD_CELLS = [
    *("", " ", "NA", "nan", "-0", "-0.0", "+1", "1e3", "1.", ".5", " 7 ", "007", "0x1F", "1_0"),
    *("inf", "1e999", "1.0D+2", '"3"', ' "3"', '"a""b"', '"a\nb"', 'a"b', "1,5", "1.5", "é", "1\r"),
]


def outcome(path):
    try:
        dataset = read(path)
    except InputError as error:
        return str(error)
    return dataset.digest(), dataset.rows.tolist(), dataset.account


@pytest.mark.parametrize(
    ("delimiter", "mark", "end"), [(",", ".", "\n"), (";", ",", "\r\n"), (" ", ".", "\r")]
)
def test_one_odd_line_or_cell(tmp_path, monkeypatch, delimiter, mark, end):
    rng, parsed = random.Random(0), []

    def parse_block(*arguments):
        parsed.append(bulk.parse_block(*arguments))
        return parsed[-1]

    monkeypatch.setattr(delimited, "parse_block", parse_block)
    monkeypatch.setattr(delimited, "SAMPLE_ROWS", 8)
    good = [f"{rng.choice('abc')}|{rng.gauss()!r}|{n}|ok".replace(".", mark) for n in range(20)]
    forms = ("{}|1|2|c", "a|{}|2|c", "a|1|2|{}")
    for odd in [*ODD_LINES, *(form.format(cell) for cell in ODD_CELLS for form in forms)]:
        text = end.join(["device|x|y|note", *good[:15], odd, *good[15:], ""])
        path = saved(tmp_path, text.replace("|", delimiter))
        monkeypatch.setattr(delimited, "BULK_CELLS", 10**9)
        by_line = outcome(path)
        monkeypatch.setattr(delimited, "BULK_CELLS", 0)
        assert outcome(path) == by_line, odd
    assert sum(map(bool, parsed)) > 15


def test_a_header_of_numbers_is_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BULK_CELLS", 0)
    path = saved(tmp_path, ("device,2030,2031\n" + "a,1.5,2.5\n" * 500) * 2)
    assert read(path).points.tolist() == [[1.5, 2.5]] * 1000


def test_a_node_spares_the_memory_of_polars(tmp_path):
    path = saved(tmp_path, "a,b,c,d,e,f,g,h\n" + "1,2,3,4,5,6,7,8.5\n" * 60_000)
    script = (
        "import sys; from common.settings.experiment import Data\n"
        "from common.reading import read_dataset\n"
        "for is_node in True, False:\n"
        "    read_dataset(Data(file=sys.argv[1]), need_devices=not is_node)\n"
        "    print('polars' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path]).split() == [
        b"False",
        b"True",
    ]
