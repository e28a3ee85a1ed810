"""The number in a cell of text."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import msgspec
import numpy as np

from common.arrays import Floats

MISSING_WORDS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "null", "none"]
) | {"missing", "\\n", "?", ".", "-", "--", "---", "----", "–", "—"}
_AS_NAN = {spelt: "nan" for word in MISSING_WORDS for spelt in (word, word.upper(), word.title())}
OTHER_MARK = {".": ",", ",": "."}

_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "∞": "inf"}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys("\ufeff\u200b\u200e\u200f")
)
_EXCEL_TEXT = re.compile(r'="(.*)"|\'(.*)')
_WHOLE = r"(?:[1-9]\d{0,2}(?P<group>[, '])\d{3}(?:(?P=group)\d{3})*|\d+)"
_NUMBER = re.compile(rf"(?i)[+-]?(({_WHOLE}(\.\d*)?|\.\d+)([ed][+-]\d+|e\d+)?|inf|infinity)")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING_WORDS


@lru_cache(4096)  # each candidate layout asks about the same cells
def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def read_number(cell: str, mark: str) -> float | None:
    """The value of `cell` where `mark` is the decimal mark; None if it is no number."""
    text = (cell if cell.isascii() else cell.translate(_TYPOGRAPHY)).strip()
    if wrapped := _EXCEL_TEXT.fullmatch(text):
        text = wrapped[1] or wrapped[2] or ""
    pointed = text if mark == "." else text.translate(str.maketrans(OTHER_MARK))
    if not (match := _NUMBER.fullmatch(pointed)) or text.endswith(","):
        return None
    return float(pointed.replace(match["group"] or "", "").lower().replace("d", "e"))  # Fortran's D


def read_plain_numbers(cells: Sequence[str], mark: str) -> Floats | None:
    """Many cells at once, NaN where missing; None if any needs `read_number`."""
    text = "\n".join(cells)
    if text.isascii() and "_" not in text and OTHER_MARK[mark] not in text:  # float() takes 1_0
        text = text.replace(mark, ".").replace("\n", ",")
        with suppress(ValueError, msgspec.DecodeError):
            try:  # A JSON parser rounds as correctly as float() does, and is faster.
                values = msgspec.json.decode(f"[{text}]", type=list[float])
            except msgspec.DecodeError:
                values = [float(_AS_NAN.get(cell, cell)) for cell in text.split(",")]
            return np.array(values) if len(values) == len(cells) else None
    return None
