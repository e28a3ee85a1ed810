"""Whether a file writes one and a half as 1.5 or as 1,5."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

from common.errors import InputError
from common.reading.cells import OTHER_MARK, read_number
from common.reading.messages import quoted
from common.reading.table import Request, Table

log = logging.getLogger("airmeans")

MARK_WORDS = {".": "point", ",": "comma"}
_VOTERS = 100  # cells of each column


def decimal_cure(request: Request) -> str:
    return request.cure(
        "Name the decimal mark with --set data.decimal=. or --set data.decimal=, (for 1,5).",
        "Write every number with a decimal point and no thousands mark.",
    )


def decimal_mark(
    table: Table,
    lines: Sequence[int],
    columns: Iterable[Sequence[str]],
    request: Request,
    has_semicolons: bool,
) -> str | None:
    """The mark that most cells need; None while no cell has one."""
    votes: Counter[str] = Counter()
    doubts: dict[str, str] = {}
    for cells in columns:
        if not any(mark in "".join(cells) for mark in OTHER_MARK):
            continue
        marked = (pair for pair in enumerate(cells) if "." in pair[1] or "," in pair[1])
        # Text has no vote; it must not use up the turns of the numbers below it.
        for row, cell in islice(
            filter(lambda pair: pair[1].strip()[-1].isdigit(), marked), _VOTERS
        ):
            fitting = [mark for mark in OTHER_MARK if read_number(cell, mark) is not None]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
            elif fitting:
                mark = "," if "," in cell else "."
                doubts.setdefault(
                    mark,
                    f"{table.label}, {table.line_word} {lines[row]}: in {quoted(cell)} the "
                    f"{MARK_WORDS[mark]} could mark decimals or thousands",
                )
    if votes:
        return "," if votes[","] > votes["."] else "."
    if has_semicolons and len(doubts) == 1:
        ((mark, doubt),) = doubts.items()
        log.warning("%s. It is read as decimals. %s", doubt, decimal_cure(request))
        return mark
    if "," in doubts:
        raise InputError(f"{doubts[',']}.", decimal_cure(request))
    return "." if doubts else None
