"""Values that instruments write where they have no reading."""

from collections.abc import Iterator

import numpy as np

from common.arrays import Floats
from common.reading.table import Table
from common.wording import quoted

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(3, 11) for part in range(5)]
_TYPE_ENDS = [2.0**bits - less for bits in (15, 16, 31, 32, 63, 64) for less in (0, 1)]
_OTHERS = [255, 999.25, 6999, 7999, 1e20, 1e30, 1e35, 9.9e37, 9.91e37, 9.96921e36, 3.4028235e38]
_SIZES = np.array(_NINES + _TYPE_ENDS + _OTHERS)
_CODES = np.concatenate([_SIZES, -_SIZES, [-99, -99.9, -99.99, -127]])
_TOLERANCES = np.abs(_CODES) * np.where(np.abs(_CODES) > 1e18, 1e-5, 6e-8)  # as float32 holds them


def no_reading_doubts(tables: list[Table]) -> Iterator[str]:
    """A warning for each value that seems to mean "no reading"."""
    for at, name in enumerate(column.name for column in tables[0].features):
        own = [(table, np.asarray(table.features[at].values)) for table in tables]
        used = [cells if table.kept.all() else cells[table.kept] for table, cells in own]
        for code in _codes_among(values := np.concatenate(used) if used[1:] else used[0]):
            place = next(t.place(r) for t, c in own for r in np.flatnonzero((c == code) & t.kept))
            count = f"in {np.sum(values == code):,} of {len(values):,} rows"
            doubt = f"column {quoted(name)} holds {code:.12g} ({count}), far from its other values"
            yield f'{place}: {doubt}. If that means "no reading", empty those cells.'


def _codes_among(values: Floats) -> list[float]:
    """The usual codes among `values` that lie far outside all the rest."""
    found: list[float] = []
    while len(values):
        ends = np.unique([values.min(), values.max()])
        if not len(codes := ends[(np.abs(_CODES - ends[:, None]) <= _TOLERANCES).any(axis=1)]):
            break
        found, values = found + codes.tolist(), values[~np.isin(values, codes)]
    if not found or len(values) < 2:
        return []
    low, size = values.min(), np.abs(values).max()
    # 999 is also a price, and 65535 one of two levels: positive codes need more to show for it.
    high = [c for c in found if c > max(size * (10 if c < 9999 else 3), 0 if size else 1e9)]
    return high + [c for c in found if c < (min(0, 3 * low) if c <= -999 else -3 * size)]
