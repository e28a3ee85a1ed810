"""Values that instruments write where they have no reading."""

import numpy as np

from common.arrays import Floats

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(3, 11) for part in range(5)]
_TYPE_ENDS = [2.0**bits - less for bits in (15, 16, 31, 32, 63, 64) for less in (0, 1)]
_OTHERS = [999.25, 6999, 7999, 8888, 1e20, 1e30, 1e35, 9.9e37, 9.91e37, 9.96921e36, 3.4028235e38]
_SIZES = np.array(_NINES + _TYPE_ENDS + _OTHERS)
_CODES = np.concatenate([_SIZES, -_SIZES, [-99, -99.9, -99.99, -127]])
_TOLERANCES = np.abs(_CODES) * np.where(np.abs(_CODES) > 1e18, 1e-5, 6e-8)  # as float32 holds them


def no_readings(values: Floats) -> list[float]:
    """The usual codes among `values` that lie far outside all the rest."""
    found: list[float] = []
    while len(values) and (ends := [v for v in (values.min(), values.max()) if _is_code(v)]):
        found += dict.fromkeys(map(float, ends))
        values = values[~np.isin(values, ends)]
    if len(values) < 2:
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
