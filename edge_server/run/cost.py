"""What a whole run has cost, from its running totals."""

import math
from typing import Any

import numpy as np

from common.jobs.job import Figures
from common.jobs.link import Call
from common.phy.tone_grid import ToneGrid
from common.settings.experiment import Settings
from edge_server.store.checkpoint import Tally

# Resources for a number sent digitally: 8 bits at 1 bit/s/Hz. The paper compresses to a fifth.
RATES = {"compressed": 1.6, "uncompressed": 8.0}
COST_COLUMNS = ("air_resources", "link_numbers", "broadcast_numbers")  # so far
_PAYLOAD_SHARE = 7 / 8  # of a page


def bill(tally: Tally, call: Call, devices: int) -> Figures:
    """Returns the round's `COST_COLUMNS`."""
    tally.payload += call.tones
    tally.broadcast_numbers += sum(map(np.size, call.sent.values()))
    if call.coding and isinstance(call.coding.v_max, tuple):
        tally.broadcast_numbers += len(call.coding.runs) or 1
    tally.link_numbers += call.reported * devices
    so_far = tally.air_resources or tally.payload, tally.link_numbers, tally.broadcast_numbers
    return dict(zip(COST_COLUMNS, map(int, so_far), strict=True))


def cost_of(settings: Settings, tally: Tally, rounds: int) -> dict[str, Any]:
    """Radios count their own resources and airtime. A simulation has its payload's alone."""
    grid, radio, tones = ToneGrid(settings.radio), settings.radio, tally.payload / max(rounds, 1)
    page = grid.burst_samples if radio.framing == "burst" else grid.size * radio.periods
    pages = rounds * math.ceil(tones / (_PAYLOAD_SHARE * len(grid.usable)))
    air, link = int(tally.air_resources or tally.payload), int(tally.link_numbers)
    return {
        "payload_resources": tally.payload,
        "air_resources": air,
        "link_numbers": link,
        "uplink_resources": {rate: air + round(link * each) for rate, each in RATES.items()},
        "airtime_s": round(tally.all_airtime_s or pages * page / radio.sample_rate_hz, 9),
        "broadcast_numbers": int(tally.broadcast_numbers),
    }
