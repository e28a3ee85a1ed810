"""The detector of version 1 recordings, so that they replay as they ran."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from common.arrays import Floats, Ints, Samples
from common.phy.tone_grid import ToneGrid
from common.phy.tones import Reception
from edge_server.phy.detector import periods_of, spectrum_of

Note = dict[str, Any]


def pages_of(
    grid: ToneGrid, notes: list[Note], samples_of: Callable[[Note], Samples]
) -> list[tuple[Ints, Reception]]:
    """A page may follow a background capture, whose loud tones are subtracted from it."""

    def energy_of(note: Note, *, burst: bool) -> Floats:
        periods = periods_of(grid, samples_of(note), burst=burst)
        gain_db = note["airmeans:rx_gain_db"]
        if not burst:
            return spectrum_of(periods, 10 ** (gain_db / 10)).energy
        tones = np.fft.fft(periods[0].astype(np.complex128), norm="forward")
        return np.asarray((np.abs(tones) ** 2).mean(axis=0) / 10 ** (gain_db / 10))

    looks = grid.radio.periods / 2
    pages, background, first = [], np.zeros(grid.size), 0
    for note in notes:
        if note["core:label"] == "background":
            background[grid.usable] = energy_of(note, burst=False)[grid.usable]
        elif note["core:label"] == "page":
            noise, unit = note["airmeans:noise_floor"], note["airmeans:unit_energy"]
            loud = background > noise * (1 + 6 / math.sqrt(looks) + 10 / looks)
            energy = energy_of(note, burst=grid.radio.framing == "burst") - loud * (
                background - noise
            )
            payload, empty = (np.array(note[f"airmeans:{k}_bins"]) for k in ("payload", "empty"))
            clear = energy[empty[~loud[empty]]]
            floor = float(clear.mean()) if len(clear) else 0.0
            page = Reception.whole((energy[payload] - floor) / unit, floor / unit)
            pages.append((first + np.arange(len(payload)), page))
            background, first = np.zeros(grid.size), first + len(payload)
    return pages
