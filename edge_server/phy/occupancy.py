"""Remember which tones strangers occupy, so that pages can keep off them."""

import numpy as np
from scipy import ndimage

from common.arrays import Bools, Ints
from common.phy.tone_grid import ToneGrid
from edge_server.phy.interference import Detection

_HIT_WEIGHT, _OFTEN = 0.2, 0.3  # two hits in a row are often
_LINE_MEMORY = 50  # captures; a line costs few tones, and may be keyed on and off
_MOST_LINES = 1 / 12  # of the usable tones


class Occupancy:
    """An avoided tone stays empty, so each capture shows whether it is still occupied."""

    def __init__(self, grid: ToneGrid) -> None:
        self._most_lines = int(_MOST_LINES * len(grid.usable))
        self._hit_share, self._lines = np.zeros(grid.size), np.zeros(grid.size)
        self._line_age = np.zeros(grid.size, np.int64)
        self.avoided: Bools = np.zeros(grid.size, bool)
        self.suspect: int | None = None  # the loudest payload bin, which may hide a new carrier

    def note(self, found: Detection, payload: Ints) -> None:
        self._hit_share += _HIT_WEIGHT * (found.hit - self._hit_share)
        # A line's neighbours are empty too, so a wide signal shows as a long run of lines.
        narrow = found.lines * ~ndimage.grey_opening(found.hit, 5)
        self._line_age = np.where(narrow > 0, 0, self._line_age + 1)
        self._lines = np.where(narrow > 0, narrow, self._lines) * (self._line_age < _LINE_MEMORY)
        lines = self._lines > np.partition(self._lines, -self._most_lines)[-self._most_lines]
        lines = ndimage.maximum_filter1d(lines, 3, mode="wrap")  # they drift
        self.avoided = lines | found.hit | (self._hit_share > _OFTEN)
        energy = found.spectrum.energy[payload] * ~found.hit[payload]
        self.suspect = int(payload[energy.argmax()]) if len(payload) else None
