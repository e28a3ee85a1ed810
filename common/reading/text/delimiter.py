"""Which character separates the cells of a text table."""

import csv
import re
from itertools import accumulate
from statistics import multimode

from common.errors import InputError
from common.reading.table import ReadRequest
from common.reading.text.cells import is_missing, is_number
from common.reading.text.rows import DELIMITERS, SPACES, split_lines
from common.wording import quoted

ONE_COLUMN = "\x1f"  # a delimiter that no file holds
SEP_LINE = re.compile(r'"?sep=([^"\n])"?[,;\t ]*\n', re.IGNORECASE)

_BY_NAME = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
_JUDGED_CHARACTERS = 40_000
_CLOSE_CALL = 0.3  # between two scores


def given_delimiter(request: ReadRequest) -> str | None:
    if (given := request.options.delimiter) is not None:
        given = _BY_NAME.get(given.lower(), given)
        if len(given) != 1 or given in '"\r\n':
            cure = "It must be one character, or one of tab, space, comma, semicolon."
            raise InputError(f"data.delimiter cannot be {quoted(given)}.", cure)
    return given


def find_delimiter(lines: list[str], request: ReadRequest, label: str) -> str:
    if given := given_delimiter(request):
        return given
    if lines and (declared := SEP_LINE.fullmatch(lines[0])):
        return declared[1]
    lines = list(filter(str.strip, lines))
    lines = lines[: max(6, sum(end <= _JUDGED_CHARACTERS for end in accumulate(map(len, lines))))]
    text = "".join(lines).replace("\t", "\t ")  # tabs are spaces too
    scores = {one: _score(lines, one) for one in (*filter(text.count, DELIMITERS), ONE_COLUMN)}
    best, *others = sorted(scores, key=scores.__getitem__, reverse=True)
    rivals = [other for other in others if scores[other] > max(1, scores[best] - _CLOSE_CALL)]
    is_pair = [bool(re.fullmatch(r"\s*-?\d+,\d+\s*", line)) for line in lines[1:]] or [False]
    if not (rivals if best == "," else best == ONE_COLUMN and is_pair[-1]):
        return best
    is_titled = best != "," and all(is_pair) and len(lines[0].split()) > 2
    if mark := request.options.decimal:
        return "," if mark == "." else rivals[0] if best == "," else best
    # Lines such as 1,5 are two whole numbers, unless a header or a zero shows that they are not.
    doubt = f"{label}: its commas could separate columns or mark decimals."
    cure = "Say which with --set data.delimiter=comma or --set data.decimal=, (for 1,5)."
    if is_titled or (best == "," and re.search(r"-0,|,0\d", text)):
        raise InputError(doubt, request.cure(cure))
    if not request.is_init:  # there, the number of features settles it
        reading = "separators" if best == "," else "decimal marks"
        request.ledger.doubt(f"{doubt} They are read as {reading}. {cure}")
    return best


def _score(lines: list[str], delimiter: str) -> float:
    """High if the rows come out equally long, their cells as numbers, and a header to match."""
    try:
        rows = [row for row in split_lines(lines, delimiter) if "".join(row).strip()]
    except csv.Error:
        return -1.0
    body = rows[len(rows) // 2 :]
    if not (body := [row for row in body if not row[0].startswith(("#", "%"))] or body):
        return 0.0
    width = max(multimode(map(len, body)))
    even_share = sum(len(row) == width for row in body) / len(body)
    cells = [cell for row in body for cell in row[:200] if not is_missing(cell)]
    numeric_share = sum(map(is_number, cells)) / max(len(cells), 1)
    if width == 1 and delimiter != ONE_COLUMN:
        return -1.0
    if not numeric_share:  # a header alone, perhaps
        return 0.0 if delimiter == ONE_COLUMN else even_share / 2
    whole = (at for at, r in enumerate(rows) if len(r) == width and any(map(is_number, r[:200])))
    above = rows[first - 1] if (first := next(whole, 0)) else []
    has_header = len(above) - (above[:1] == ["#"]) == width
    has_pairs = re.search(r"\d \d|\d,-", "\n".join(cells))  # 10 200 is two numbers here
    if delimiter == ONE_COLUMN and (has_pairs or (has_header and re.search(r"[,;\t|]", above[0]))):
        return 0.0
    # Spaces also stand inside names and dates, so they must explain the file better to win.
    return even_share + numeric_share + has_header / 2 - 0.25 * (delimiter == SPACES)
