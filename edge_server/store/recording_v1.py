"""The detector of version 1 recordings, so that they replay as they ran."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from common.arrays import Ints
from common.phy.tone_grid import ToneGrid
from common.phy.tones import Reception
from edge_server.link.receiver import Received
from edge_server.phy.detector import spectrum_of


def pages_of(
    grid: ToneGrid, segments: Iterable[tuple[Received, str, dict[str, Any]]]
) -> list[tuple[Ints, Reception]]:
    """A page may follow a background capture, whose loud tones are subtracted from it."""
    looks = grid.radio.periods / 2
    pages, background, first = [], np.zeros(grid.size), 0
    for heard, label, said in segments:
        if heard.is_burst:
            tones = np.fft.fft(heard.periods[0].astype(np.complex128), norm="forward")
            energy = (np.abs(tones) ** 2).mean(axis=0) / heard.gains
        else:
            energy = spectrum_of(heard.periods, heard.gains).energy
        if label == "background":
            background[grid.usable] = energy[grid.usable]
            continue
        noise, unit = said["noise_floor"], said["unit_energy"]
        loud = background > noise * (1 + 6 / math.sqrt(looks) + 10 / looks)
        energy = energy - loud * (background - noise)
        payload, empty = np.array(said["payload_bins"]), np.array(said["empty_bins"])
        clear = energy[empty[~loud[empty]]]
        floor = float(clear.mean()) if len(clear) else 0.0
        page = Reception.whole((energy[payload] - floor) / unit, floor / unit)
        pages.append((first + np.arange(len(payload)), page))
        background, first = np.zeros(grid.size), first + len(payload)
    return pages
