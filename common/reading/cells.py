"""The number in a cell of text."""

import re
from collections.abc import Sequence

import msgspec
import numpy as np

from common.arrays import Floats

MISSING_WORDS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "null", "none"]
) | {"missing", "\\n", "?", ".", "-", "--", "–", "—"}
OTHER_MARK = {".": ",", ",": "."}

_AS_NAN = {spelt: "nan" for word in MISSING_WORDS for spelt in (word, word.upper(), word.title())}
_JSON_NUMBERS = msgspec.json.Decoder(list[float])
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "∞": "inf"}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys("\ufeff\u200b\u200e\u200f")
)
_EXCEL_TEXT = re.compile(r'="(.*)"|\'(.*)')


def _number_pattern(mark: str) -> re.Pattern[str]:
    decimal, group = re.escape(mark), re.escape(OTHER_MARK[mark])
    whole = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*|\d+"
    return re.compile(
        rf"[+-]?(?:(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[ed][+-]\d+|e\d+)?"
        r"|inf|infinity)",
        re.IGNORECASE,
    )


_NUMBER = {mark: _number_pattern(mark) for mark in OTHER_MARK}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING_WORDS


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def read_number(cell: str, mark: str) -> float | None:
    """The value of `cell` where `mark` is the decimal mark; None if it is no number."""
    text = (cell if cell.isascii() else cell.translate(_TYPOGRAPHY)).strip()
    if wrapped := _EXCEL_TEXT.fullmatch(text):
        text = wrapped[1] or wrapped[2] or ""
    match = _NUMBER[mark].fullmatch(text)
    if not match or text.endswith(","):
        return None
    if match["group"]:
        text = text.replace(match["group"], "")
    return float(text.replace(mark, ".").lower().replace("d", "e"))  # Fortran writes 1.0D+03


def read_plain_numbers(cells: Sequence[str], mark: str) -> Floats | None:
    """Many cells at once, NaN where missing; None if any needs `read_number`."""
    if mark == ",":
        text = "\n".join(cells)
        if "." in text:
            return None
        text = text.replace(",", ".").replace("\n", ",")
    else:
        text = ",".join(cells)
    values: list[float]
    try:
        # A JSON parser rounds as correctly as float() does, and is several times faster.
        values = _JSON_NUMBERS.decode(f"[{text}]")
    except msgspec.DecodeError:
        if "_" in text or not text.isascii():  # float() would take 1_000
            return None
        pointed = text.split(",")
        try:
            values = list(map(float, map(_AS_NAN.get, pointed, pointed)))
        except ValueError:
            return None
    # A cell that held a separator has made the list longer.
    return np.fromiter(values, np.float64, len(values)) if len(values) == len(cells) else None
