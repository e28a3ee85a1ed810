"""The header of Weka's ARFF files. Their rows are read as any table's."""

import re
from collections.abc import Iterable

from common.errors import InputError
from common.reading.account import HEADER
from common.reading.names import trimmed
from common.reading.table import Column, Request, Table, check_limits

ARFF_DIALECT = {"quotechar": "'", "escapechar": "\\"}
_ATTRIBUTE = re.compile(r"""(?i)\s*@attribute\s+('(?:\\.|[^'\\])*'|"[^"]*"|[^\s{]+)\s*(\S+)""")


def read_attributes(lines: Iterable[str], table: Table, request: Request) -> int:
    """Give `table` its columns. Returns the number of lines down to @data."""
    for count, line in enumerate(lines, 1):
        request.ledger.pass_over("line", HEADER, [table.at(count)])
        if found := _ATTRIBUTE.match(line):
            name = re.sub(r"\\(.)", r"\1", found[1][1:-1]) if found[1][0] in "'\"" else found[1]
            is_numeric = found[2].lower().startswith(("numeric", "real", "integer"))
            why = "" if is_numeric else "the file declares it as a class, text or date"
            table.columns.append(Column(trimmed(name), left_out=why))
            check_limits(table.label, columns=len(table.columns))
        elif line.strip().lower().startswith("@data") and table.columns:
            return count
        elif line.strip()[:1] not in "@%":
            break
    raise InputError(f"{table.label} is ARFF, but lacks @attribute or @data.", "Save it again.")
