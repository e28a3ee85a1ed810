"""A file's columns, whatever its format."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from common import limits
from common.arrays import Floats, Ints
from common.errors import InputError
from common.reading.messages import listed, nearest, quoted
from common.reading.names import DEVICE_COLUMN, NameIndex, name_key
from common.settings.experiment import Data


@dataclass(frozen=True)
class Request:
    """What the caller wants of a file, so that a reader can pass over the rest."""

    options: Data
    need_labels: bool = True  # of the device column
    is_init: bool = False  # `data.*` settings do not apply to it, so no cure may name them

    @property
    def device_key(self) -> str:
        return name_key(self.options.device_column or DEVICE_COLUMN)

    @cached_property
    def column_keys(self) -> frozenset[str]:
        return frozenset(map(name_key, self.options.columns or ()))

    def wants_labels(self, name: str) -> bool:
        return self.need_labels and name_key(name) == self.device_key

    def wants_numbers(self, name: str) -> bool:
        if self.column_keys:
            return name_key(name) in self.column_keys
        return not self.wants_labels(name)

    def cure(self, setting: str, for_init: str) -> str:
        return for_init if self.is_init else setting


@dataclass(frozen=True)
class Flaw:
    """The first cell of a column that cannot be used as a number."""

    row: int
    cell: str
    problem: str = "which is not a number"
    cure: str = "Fix the cell, or choose other columns with --columns."


@dataclass
class Column:
    name: str
    values: Floats | None = None  # NaN where there is no number; None if they were not read
    number_count: int = 0
    text_count: int = 0
    flaw: Flaw | None = None
    labels: tuple[Ints, list[str]] | None = None  # each row's place in a list of names
    is_named: bool = True  # by the file, and not by its position
    is_declared: bool = False  # the file itself says that this is a feature


@dataclass
class Table:
    label: str
    columns: list[Column] = field(default_factory=list)
    row_count: int = 0
    lines: Ints | None = None  # where each row stands in the file
    line_word: str = "row"

    @property
    def has_header(self) -> bool:
        return any(column.is_named for column in self.columns)

    def place(self, row: int) -> str:
        return (
            f"{self.label}, {self.line_word} {row + 1 if self.lines is None else self.lines[row]}"
        )

    def find(self, name: str) -> Column | None:
        positions = self._index.positions(name)
        if len(positions) > 1:
            raise InputError(
                f"{self.label}: columns {positions[0] + 1} and {positions[1] + 1} are both "
                f"named {quoted(name)}.",
                "Rename one of them.",
            )
        return self.columns[positions[0]] if positions else None

    def require(self, name: str, cure: str) -> Column:
        column = self.find(name)
        if column is not None:
            return column
        names = [column.name for column in self.columns]
        close = nearest(name, names)
        raise InputError(
            f"{self.label} has no column {quoted(name)}. "
            f"{'Its' if self.has_header else 'It has no header, so its'} columns are "
            f"{listed(names)}.",
            f"Did you mean {quoted(close)}?" if close and self.has_header else cure,
        )

    def numbers(self, column: Column) -> Floats:
        """A column's values, each missing (NaN) or safe to compute with."""
        flaw, values = column.flaw, column.values
        if flaw is None and values is not None:
            huge = np.flatnonzero(np.abs(values) > limits.MAX_MAGNITUDE)
            if not huge.size:
                return values
            value = values[huge[0]]
            flaw = Flaw(
                int(huge[0]),
                str(value),
                "which is infinite"
                if np.isinf(value)
                else f"which is past ±{limits.MAX_MAGNITUDE:g}, where sums of squares overflow",
                "Fix the cell, empty it if it marks a missing value, or use a larger unit.",
            )
        assert flaw is not None, "a reader gives the values of every wanted column, or a flaw"
        raise InputError(
            f"{self.place(flaw.row)}: column {quoted(column.name)} holds {quoted(flaw.cell)}, "
            f"{flaw.problem}.",
            flaw.cure,
        )

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex([column.name for column in self.columns])


def positional_name(position: int) -> str:
    return f"column{position + 1}"


def check_size(label: str, rows: int, columns: int, values: int) -> None:
    if columns > limits.MAX_COLUMNS:
        raise InputError(
            f"{label} has {columns:,} columns, and the limit is {limits.MAX_COLUMNS:,}.",
            "Each row is a point and each column a feature: transpose the table if need be.",
        )
    for count, limit, what in (
        (rows, limits.MAX_ROWS, "rows"),
        (values, limits.MAX_VALUES, "values"),
    ):
        if count > limit:
            raise InputError(
                f"{label} has more than {limit:,} {what}, which is the limit.",
                "Use a sample of the rows, or fewer columns.",
            )


def check_bytes(label: str, size: int, limit: int, state: str = "") -> None:
    if size > limit:
        raise InputError(
            f"{label} takes {size / 2**30:,.1f} GiB{state}; the limit is {limit / 2**30:g} GiB.",
            "Use a sample of the rows, or fewer columns.",
        )


def check_device_count(label: str, count: int) -> None:
    if count > limits.MAX_DEVICES:
        raise InputError(
            f"{label} names more than {limits.MAX_DEVICES:,} devices, which is the limit.",
            "Choose another --device-column, or deal the rows out with --devices.",
        )


def choose_part(label: str, kind: str, wanted: str, names: list[str]) -> str:
    """The sheet or array that `data.table` names."""
    positions = NameIndex(names).positions(wanted)
    if len(positions) != 1:
        raise InputError(
            f"{label} has no {kind} {quoted(wanted)}, which data.table names.",
            f"It has {listed(names)}.",
        )
    return names[positions[0]]
