"""Weka's ARFF files: a header of their own, above rows that are nearly CSV."""

import re
from collections.abc import Iterable

from common.errors import InputError
from common.reading.account import HEADER
from common.reading.table import Column, ReadRequest, Table, check_limits

_QUOTED = r"""'(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*\""""
_ATTRIBUTE = re.compile(rf"(?i)\s*@attribute\s+({_QUOTED}|[^\s{{]+)\s*(numeric|real|integer)?")


def read_attributes(lines: Iterable[str], table: Table, request: ReadRequest) -> int:
    """Give `table` its columns. Returns the number of lines down to @data."""
    for count, line in enumerate(lines, 1):
        request.ledger.pass_over("line", HEADER, table.at(count), False)
        if found := _ATTRIBUTE.match(line):
            why = "" if found[2] else "the file declares it as a class, text or date"
            table.columns.append(Column(_unquoted(found[1]).strip(), left_out=why))
            check_limits(table.label, columns=len(table.columns))
        elif line.strip().lower().startswith("@data") and table.columns:
            return count
        elif line.strip()[:1] not in "@%#":
            break
    raise InputError(f"{table.label} is ARFF, but lacks @attribute or @data.", "Save it again.")


def as_csv(rows: str) -> str:
    """The same rows, with CSV's quotes and with # before comments."""
    rows = re.sub(r"(?m)^[ \t]*%(.*)", lambda found: "#" + found[1].replace('"', ""), rows)
    return re.sub(_QUOTED, lambda found: '"' + _unquoted(found[0]).replace('"', '""') + '"', rows)


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if text[0] in "'\"" else text
