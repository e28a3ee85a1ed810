"""Numbers as engineers type them: `915e6`, `915 MHz`, `2 MS/s`, `10 dB`, `500 ms`."""

import re
import unicodedata
from decimal import Decimal

_QUANTITY = re.compile(
    r"([+-]?(?:(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?|\.?inf(?:inity)?))\s*(\D*)", re.ASCII
)
_PREFIXES = {"": "1", "k": "1e3", "m": "1e6", "g": "1e9"}  # nobody here means millihertz


def _prefixed(*units: str) -> dict[str, str]:
    return {prefix + unit: factor for prefix, factor in _PREFIXES.items() for unit in units}


# A key's ending, an example for messages, and each unit's factor. The first match counts.
_UNITS: list[tuple[str | tuple[str, ...], str, dict[str, str]]] = [
    ("rate_hz", "Hz, kHz, MHz, kS/s or MS/s", _prefixed("", "hz", "s/s", "sps", "sa/s")),
    ("_hz", "Hz, kHz, MHz or GHz", _prefixed("", "hz")),
    ("_db", "dB", {"db": "1"}),
    (
        "_s",
        "ns, us, ms, s, min or h",
        {"ns": "1e-9", "us": "1e-6", "μs": "1e-6", "ms": "1e-3"}
        | {"min": "60", "minutes": "60", "h": "3600"}
        | dict.fromkeys(["s", "sec", "second", "seconds"], "1"),
    ),
    (("_ppm", "_ppm_per_capture"), "ppm or ppb", {"ppm": "1", "ppb": "1e-3"}),
    ("_deg", "degrees", dict.fromkeys(["°", "deg", "degree", "degrees"], "1")),
    ("_samples", "samples", {"sample": "1", "samples": "1"}),
    ("_bits", "bits", {"bit": "1", "bits": "1"}),
]


def units_of(key: str) -> tuple[str, dict[str, str]]:
    """The units that `key` takes, for a message, and their factors; empty if it takes none."""
    return next(((names, units) for end, names, units in _UNITS if key.endswith(end)), ("", {}))


def parse_quantity(text: str, key: str, *, is_share: bool = False) -> Decimal | None:
    """The number in `text`, in the unit that ends `key`; None if it is none or the unit is wrong.

    Decimal keeps `2.4 GHz` equal to `2.4e9`, and a 19-digit seed whole.
    """
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("∞", "inf")
    match = _QUANTITY.fullmatch(text.strip().lower()) if len(text) < 400 else None
    if not match:
        return None
    factors = {"": "1"} | units_of(key)[1] | ({"%": "0.01"} if is_share else {})
    if match[2] not in factors:
        return None
    number = Decimal(match[1].replace(".inf", "inf"))
    return number * Decimal(factors[match[2]]) if match[2] else number
