"""Users' names, values and paths, as messages and spreadsheets show them."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from common.errors import InputError, log, plain

FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")  # with apostrophes, so that it can be undone
_is_quiet = ContextVar("is_quiet", default=False)  # by thread: a worker may have several runs
log.addFilter(lambda record: not _is_quiet.get())


def spreadsheet_text(name: str) -> str:
    """`name` for a CSV cell, with an apostrophe in front if a spreadsheet would compute it."""
    return f"'{name}" if FORMULA.match(name) else name


def from_spreadsheet_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell, 1) else cell


def quoted(value: object, length: int = 60) -> str:
    text = str(value)
    return f'"{plain(text[:length])}{"..." if len(text) > length else ""}"'


def listed(names: Sequence[str], most: int = 20) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def natural_key(name: str) -> list[str | int]:
    """Sorts d2 before d10."""
    return [int(x) if n % 2 else x for n, x in enumerate(re.split(r"([0-9]+)", name))]


def nearest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word[:200].lower(), by_lower, n=1, cutoff=cutoff)
    return by_lower[close[0]] if close else None


def label_of(path: Path) -> str:
    """A path as users would type it from the working directory."""
    try:
        return plain(str(path.relative_to(Path.cwd())))
    except (ValueError, OSError):
        return plain(str(path))


@contextmanager
def explaining_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        close = nearest(path.name, (other.name for other in path.parent.glob("*")))
        cure = f"Did you mean {quoted(close)}?" if close else "Check the path."
        raise InputError(f"{label_of(path)} does not exist.", cure) from None
    except OSError as error:
        raise InputError(
            f"{label_of(path)} cannot be read: {plain(error.strerror or str(error))}.",
            "Check the path, and that the file is whole and yours to read.",
        ) from None


@contextmanager
def quietly() -> Iterator[None]:
    """For work whose notices the user has had, or will have, from the run itself."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)
