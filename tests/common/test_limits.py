import re
from pathlib import Path

from common import limits


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs/limits.md").read_text(encoding="utf-8")
    units = {"": 1, "MiB": 2**20, "GiB": 2**30}
    stated = {
        name: float(number.replace(",", "")) * units[unit]
        for number, unit, name in re.findall(r"\| ([\d,e+]+) ?(\w*) \| `(MAX_\w+)` \|", page)
    }
    assert stated == {name: value for name, value in vars(limits).items() if name.isupper()}
