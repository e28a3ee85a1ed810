"""A file's columns, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from common import limits
from common.arrays import Bools, Floats
from common.errors import InputError
from common.reading.account import InputLedger
from common.reading.names import DEVICE_COLUMN, name_key
from common.settings.experiment import Data
from common.wording import listed, nearest, quoted

_PLAIN_FILE = "Save it as UTF-8 CSV, with the features' names in row 1 and decimal points below."
_CURES = {
    "columns": "Each row is a point and each column a feature: transpose the table if need be.",
    "features": "Choose fewer with --columns. If each column is a point, transpose the table.",
    "devices": "Choose another --device-column, or deal the rows out with --devices.",
    "line_length": "Each line is one point: transpose the table if need be.",
}


@dataclass(frozen=True)
class ReadRequest:
    """What the caller wants of its files, and the ledger of what it does not get."""

    options: Data
    need_labels: bool = True  # of the device column
    is_init: bool = False
    is_node: bool = False  # it may hold no points, and has little memory
    by_line: Callable[..., "Table"] | None = None  # reads rows in the place of all guessing
    ledger: InputLedger = field(default_factory=InputLedger)

    @cached_property
    def column_keys(self) -> frozenset[str]:
        return frozenset(map(name_key, self.options.columns or ()))

    @property
    def device_key(self) -> str:
        return name_key(self.options.device_column or DEVICE_COLUMN)

    def wants_labels(self, name: str) -> bool:
        return self.names_classes(name) or (self.need_labels and name_key(name) == self.device_key)

    def names_classes(self, name: str) -> bool:
        column = self.options.label_column
        return column is not None and name_key(name) == name_key(column)

    def wants_numbers(self, name: str) -> bool:
        keys = self.column_keys
        return name_key(name) in keys if keys else not self.wants_labels(name)

    def cure(self, setting: str) -> str:
        """`data.*` settings do not apply to a file of centroids, so its cures name none."""
        return _PLAIN_FILE if self.is_init else setting


class Flaw(NamedTuple):
    """The first cell of a column that cannot be used as a number."""

    row: int
    cell: str
    problem: str = "which is not a number"
    cure: str = "Fix the cell, or choose other columns with --columns."


@dataclass(eq=False)
class Column:
    name: str
    values: Floats | None = None  # NaN where there is no number; None if they were not read
    number_count: int = 0
    text_count: int = 0
    flaw: Flaw | None = None
    labels: tuple[NDArray[np.int32], list[str]] | None = None  # each row's place in a list of names
    is_named: bool = True  # by the file, and not by its position
    is_declared: bool = False  # the file itself says that this is a feature
    left_out: str = ""  # why it is no feature unless it is asked for


@dataclass
class Table:
    label: str
    columns: list[Column] = field(default_factory=list)
    row_count: int = 0
    lines: NDArray[np.int32] | None = None  # where each row stands in the file
    line_word: str = "row"
    delimiter: str = ""
    features: list[Column] = field(default_factory=list)  # once they are chosen
    kept: Bools = field(default_factory=lambda: np.empty(0, bool))  # rows that have them all
    owner: Column | None = None  # names each row's device
    classes: Column | None = None  # names each row's class

    @property
    def has_header(self) -> bool:
        return any(column.is_named for column in self.columns)

    def at(self, line: int) -> str:
        return f"{self.label}, {self.line_word} {line}"

    def place(self, row: int | np.intp) -> str:
        return self.at(int(row) + 1 if self.lines is None else self.lines[row])

    def require(self, name: str, cure: str) -> Column:
        """The column of that name: as spelt if there is one, and loosely if not."""
        loose = self._by_key.get(name_key(name), [])
        found = [column for column in loose if column.name == name] or loose
        if found[1:]:
            both = " and ".join(str(self.columns.index(column) + 1) for column in found[:2])
            cause = f"{self.label}: columns {both} are both named {quoted(name)}."
            raise InputError(cause, "Rename one of them.")
        if found:
            return found[0]
        names = [column.name for column in self.columns]
        close, lack = (nearest(name, names), "") if self.has_header else (None, "no header, and ")
        cause = f"{self.label} has {lack}no column {quoted(name)}. Its columns are {listed(names)}."
        raise InputError(cause, f"Did you mean {quoted(close)}?" if close else cure)

    def numbers(self, column: Column) -> Floats:
        """A column's values, each missing (NaN) or safe to compute with."""
        flaw, values, most = column.flaw, column.values, limits.MAX_MAGNITUDE
        if flaw is None and values is not None:
            if max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0)) <= most:
                return values
            row = int(np.argmax(np.abs(values) > most))
            problem = f"past ±{most:g}, where sums of squares overflow"
            problem = f"which is {'infinite' if np.isinf(values[row]) else problem}"
            cure = "Fix the cell, empty it if it marks a missing value, or use a larger unit."
            flaw = Flaw(row, str(values[row]), problem, cure)
        assert flaw is not None, "a reader gives the values of every wanted column, or a flaw"
        what = f"column {quoted(column.name)} holds {quoted(flaw.cell)}, {flaw.problem}"
        raise InputError(f"{self.place(flaw.row)}: {what}.", flaw.cure)

    @cached_property
    def _by_key(self) -> dict[str, list[Column]]:
        columns = sorted(self.columns, key=(key := lambda column: name_key(column.name)))
        return {name: list(alike) for name, alike in groupby(columns, key)}


def check_limits(label: str, **counts: int) -> None:
    """Each keyword names a limit: `rows` is held to MAX_ROWS."""
    for name, count in counts.items():
        if count > (limit := getattr(limits, f"MAX_{name.upper()}")):
            amount = f"{limit:,} {name.replace('line_length', 'characters in a line')}"
            if name.endswith("bytes"):
                amount = f"{limit / 2**30:g} GiB, as it is or once unpacked"
            cure = _CURES.get(name, "Use a sample of the rows, or fewer columns.")
            raise InputError(f"{label} has more than {amount}, which is the limit.", cure)


def choose_part(label: str, kind: str, names: list[str], request: ReadRequest) -> str:
    """The sheet or array that `data.table` names, or else the only one."""
    wanted = request.options.table
    found = [name for name in names if wanted is None or name_key(name) == name_key(wanted)]
    if wanted in names or len(found) == 1:
        return wanted if wanted in names else found[0]
    lack = f"several {kind}s of numbers" if wanted is None else f"no {kind} {quoted(wanted)}"
    cure = request.cure("Choose one with --set data.table=NAME.")
    raise InputError(f"{label} has {lack}. It has {listed(names)}.", cure)
