"""What a whole run has cost, from its running totals."""

import math
from collections.abc import Mapping
from typing import Any

from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings

# Resources for a number sent digitally: 8 bits at 1 bit/s/Hz. The paper compresses to a fifth.
RATES = {"compressed": 1.6, "uncompressed": 8.0}
BROADCAST, LINK_NUMBERS = "all numbers broadcast", "all numbers on the control link"
AIR_RESOURCES, AIRTIME = "all resources on the air", "all airtime"
_PAYLOAD_SHARE = 7 / 8  # of a page


def cost_of(settings: Settings, tallies: Mapping[str, float], rounds: int) -> dict[str, Any]:
    """Radios count their own resources and airtime. A simulation has its payload's alone."""
    grid, radio, tones = ToneGrid(settings.radio), settings.radio, tallies.get("tones", 0)
    page = grid.burst_samples if radio.framing == "burst" else grid.size * radio.periods
    pages = rounds * math.ceil(tones / (_PAYLOAD_SHARE * len(grid.usable)))
    air, link = int(tallies.get(AIR_RESOURCES, tones * rounds)), int(tallies.get(LINK_NUMBERS, 0))
    return {
        "payload_resources": int(tones * rounds),
        "air_resources": air,
        "link_numbers": link,
        "uplink_resources": {rate: air + round(link * each) for rate, each in RATES.items()},
        "airtime_s": round(tallies.get(AIRTIME, pages * page / radio.sample_rate_hz), 9),
        "broadcast_numbers": int(tallies.get(BROADCAST, 0)),
    }
