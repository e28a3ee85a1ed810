"""Users' names for columns, and when two of them match."""

import unicodedata

from common.wording import FORMULA

DEVICE_COLUMN = "device"


def trimmed(cell: str) -> str:
    """A name without padding, and with an accent spelt one way whichever system saved it."""
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b"))


def name_key(name: str) -> str:
    """What is left of a name when letter case, spacing and escaping are set aside."""
    text = unicodedata.normalize("NFKC", trimmed(name))
    return " ".join((text.lstrip("'") if FORMULA.match(text) else text).casefold().split())
