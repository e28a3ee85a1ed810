"""Which character separates the cells of a text table."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from common.errors import InputError
from common.reading.cells import is_missing, is_number
from common.reading.messages import quoted
from common.reading.table import Request

if TYPE_CHECKING:
    from _csv import Reader

log = logging.getLogger("airmeans")

SPACES = " "  # any run of spaces and tabs
ONE_COLUMN = "\x1f"  # a delimiter that no file holds
SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)

_CANDIDATES = ("\t", ";", ",", "|", SPACES)  # the earlier wins a tie
_BY_NAME = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
_JUDGED_CHARACTERS = 40_000
_CLOSE_CALL = 0.3  # between two scores


def split_lines(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> "Reader":
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_delimiter(lines: list[str], request: Request, label: str) -> str:
    given = request.options.delimiter
    if given is not None:
        given = _BY_NAME.get(given.lower(), given)
        if len(given) != 1 or given in '"\r\n':
            raise InputError(
                f"data.delimiter cannot be {quoted(given)}.",
                "It must be one character, or one of tab, space, comma, semicolon.",
            )
        return given
    if lines and (declared := SEP_LINE.fullmatch(lines[0])) and declared[1] != '"':
        return declared[1]
    lines = list(_first_lines(lines))
    text = "".join(lines)
    scores = {
        candidate: _score(lines, candidate)
        for candidate in (*_CANDIDATES, ONE_COLUMN)
        if candidate in text or candidate == ONE_COLUMN or (candidate == SPACES and "\t" in text)
    }
    best, *others = sorted(scores, key=scores.__getitem__, reverse=True)
    rivals = [other for other in others if scores[other] > max(1, scores[best] - _CLOSE_CALL)]
    if not ((best == "," and rivals) or (best == ONE_COLUMN and _is_titled_pairs(lines))):
        return best
    if request.options.decimal == ".":
        return ","
    if request.options.decimal == ",":
        return rivals[0] if best == "," else best
    # Lines such as 1,5 are two whole numbers, unless a zero shows that they are not.
    doubt = f"{label}: its commas could separate columns or mark decimals."
    cure = request.cure(
        "Say which with --set data.delimiter=comma or --set data.decimal=, (for 1,5).",
        "To be sure, write a header with the features' names, and use decimal points.",
    )
    if best != "," or re.search(r"-0,|,0\d", text):
        raise InputError(doubt, cure)
    if not request.is_init:  # there, the number of features settles it
        log.warning("%s They are read as separators. %s", doubt, cure)
    return best


def _first_lines(lines: list[str]) -> Iterator[str]:
    size = 0
    for count, line in enumerate(line for line in lines if line.strip()):
        size += len(line)
        if size > _JUDGED_CHARACTERS and count > 5:
            return
        yield line


def _is_titled_pairs(lines: list[str]) -> bool:
    has_pairs = all(re.fullmatch(r"\s*-?\d+,\d+\s*", line) for line in lines[1:])
    return len(lines) > 1 and has_pairs and len(lines[0].split()) > 2


def _score(lines: list[str], delimiter: str) -> float:
    """High if the rows come out equally long, their cells as numbers, and a header to match."""
    try:
        rows = [row for row in split_lines(lines, delimiter) if "".join(row).strip()]
    except csv.Error:
        return -1.0
    body = rows[len(rows) // 2 :]
    body = [row for row in body if not row[0].startswith("#")] or body
    if not body:
        return 0.0
    width, count = max(Counter(map(len, body)).items(), key=lambda pair: pair[::-1])
    cells = [cell for row in body for cell in row[:200] if not is_missing(cell)]
    numeric_share = sum(map(is_number, cells)) / max(len(cells), 1)
    if width == 1 and delimiter != ONE_COLUMN:
        return -1.0
    if not numeric_share:  # a header alone, perhaps
        return 0.0 if delimiter == ONE_COLUMN else count / len(body) / 2
    whole = (
        at for at, row in enumerate(rows) if len(row) == width and any(map(is_number, row[:200]))
    )
    first = next(whole, 0)
    above = rows[first - 1] if first else []
    has_header = len(above) - (above[:1] == ["#"]) == width
    if delimiter == ONE_COLUMN and (
        (has_header and re.search(r"[,;\t|]", above[0]))
        or any(re.search(r"\d \d|\d,-", cell) for cell in cells)  # 10 200 is two numbers here
    ):
        return 0.0
    # Spaces also stand inside names and dates, so they must explain the file better to win.
    handicap = 0.25 * (delimiter == SPACES)
    return count / len(body) + numeric_share + has_header / 2 - handicap
