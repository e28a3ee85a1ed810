"""When each capture of a recording was taken. Without that, SigMF means one unbroken stream."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any


def sigmf_captures(
    captures: Iterable[tuple[float, int]], carrier_hz: float, sample_rate_hz: float
) -> Iterator[dict[str, Any]]:
    """From the PC's time at the end of each, and its length. That clock is good to some ms."""
    first, end, origin_s = 0, -1, None
    for ended_s, count in captures:
        began_s = ended_s - count / sample_rate_hz
        origin_s = began_s if origin_s is None else origin_s
        index = max(round((began_s - origin_s) * sample_rate_hz), end + 1)  # there is always a gap
        yield {
            "core:sample_start": first,
            "core:global_index": index,
            "core:datetime": f"{datetime.fromtimestamp(began_s, UTC):%Y-%m-%dT%H:%M:%S.%fZ}",
            "core:frequency": carrier_hz,
        }
        first, end = first + count, index + count
