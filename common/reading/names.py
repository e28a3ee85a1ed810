"""Users' names for columns: matching them, and keeping them text in a spreadsheet."""

import re
import unicodedata
from collections.abc import Sequence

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


class NameIndex:
    """Finds a name among many: as spelt if it can, and loosely if not."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._exact.setdefault(name, []).append(position)
            self._loose.setdefault(name_key(name), []).append(position)

    def positions(self, name: str) -> list[int]:
        return self._exact.get(name) or self._loose.get(name_key(name), [])
