"""Users' names for columns: matching them, and keeping them text in a spreadsheet."""

import re
import unicodedata

DEVICE_COLUMN = "device"
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")  # with apostrophes, so that it can be undone


def spreadsheet_text(name: str) -> str:
    """`name` for a CSV cell, with an apostrophe in front if a spreadsheet would compute it."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_spreadsheet_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def trimmed(cell: str) -> str:
    """A name without padding, and with an accent spelt one way whichever system saved it."""
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b"))


def name_key(name: str) -> str:
    """What is left of a name when letter case, spacing and escaping are set aside."""
    text = unicodedata.normalize("NFKC", trimmed(name))
    return " ".join((text.lstrip("'") if _FORMULA.match(text) else text).casefold().split())
