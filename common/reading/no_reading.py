"""Values that instruments write where they have no reading."""

from collections.abc import Iterator

import numpy as np

from common.arrays import Bools, Floats
from common.reading.messages import quoted
from common.reading.table import Column, Table

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(3, 11) for part in range(5)]
_TYPE_ENDS = [2.0**bits - less for bits in (15, 16, 31, 32, 63, 64) for less in (0, 1)]
_OTHERS = [255, 999.25, 6999, 7999, 1e20, 1e30, 1e35, 9.9e37, 9.91e37, 9.96921e36, 3.4028235e38]
_SIZES = np.array(_NINES + _TYPE_ENDS + _OTHERS)
_CODES = np.concatenate([_SIZES, -_SIZES, [-99, -99.9, -99.99, -127]])
_TOLERANCES = np.abs(_CODES) * np.where(np.abs(_CODES) > 1e18, 1e-5, 6e-8)  # as float32 holds them


def no_reading_doubts(
    tables: list[Table], chosen: list[list[Column]], whole: list[Bools]
) -> Iterator[str]:
    """A warning for each value that seems to mean "no reading"."""
    for columns in zip(*chosen, strict=True):
        own = [(t, np.asarray(c.values), k) for t, c, k in zip(tables, columns, whole, strict=True)]
        used = [cells if kept.all() else cells[kept] for _, cells, kept in own]
        for code in _codes_among(values := np.concatenate(used) if used[1:] else used[0]):
            table, cells, kept = next(one for one in own if code in one[1][one[2]])
            place = table.place(int(np.argmax((cells == code) & kept)))
            yield (
                f"{place}: column {quoted(columns[0].name)} holds {code:.12g} (in "
                f"{np.sum(values == code):,} of {len(values):,} rows), far from its other values. "
                'If that means "no reading", empty those cells.'
            )


def _codes_among(values: Floats) -> list[float]:
    """The usual codes among `values` that lie far outside all the rest."""
    found: list[float] = []
    while len(values) and (ends := [v for v in (values.min(), values.max()) if _is_code(v)]):
        found += dict.fromkeys(map(float, ends))
        values = values[~np.isin(values, ends)]
    if not found or len(values) < 2:
        return []
    low, size = values.min(), np.abs(values).max()
    # 999 is also a price, and 65535 one of two levels: positive codes need more to show for it.
    return [
        code
        for code in found
        if (code <= -999 and code < 3 * min(low, 0))
        or (abs(code) > size * (10 if 0 < code < 9999 else 3) and (size or not 0 < code < 1e9))
    ]


def _is_code(value: float) -> bool:
    return bool((np.abs(_CODES - value) <= _TOLERANCES).any())
