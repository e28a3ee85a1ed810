"""Share out a page's tones among pilots, empty tones and the payload, keeping off strangers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from common.arrays import Bools, Floats, Ints
from common.phy.tone_grid import ToneGrid
from common.randomness import generator
from edge_server.phy.calibration import Calibration, NodeCalibration
from edge_server.phy.interference import Detection, Expected

_EMPTY_EVERY = 8
_GOOD_RESPONSE = 0.7
_LEAST_ROOM = 16  # payload tones
_HIT_WEIGHT, _OFTEN = 0.2, 0.3  # two hits in a row are often
_LINE_MEMORY = 50  # captures; a line costs few tones, and may be keyed on and off
_MOST_LINES = 1 / 12  # of the usable tones


class Occupancy:
    """Strangers' tones. They stay empty, so each capture shows whether they are still occupied."""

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


@dataclass(frozen=True)
class Layout:
    reserved: Bools  # (bins,) kept from the payload
    avoided: Bools  # of those, the ones that a stranger or an old pilot may occupy
    tones: Ints  # the payload tones on this page, in rising order
    payload: Ints  # and the bin of each
    pilots: dict[str, Ints]
    response: dict[str, Floats]  # each node's path gain at its pilots
    old_pilots: dict[str, Ints]  # kept empty, to expose a radio that still loops an old page

    @property
    def span(self) -> tuple[int, int, tuple[int, ...]]:
        """`tones` in brief: the first and the length of their last unbroken run, and the rest."""
        start = int(np.flatnonzero(np.diff(self.tones, prepend=-2) != 1).max(initial=0))
        first = int(self.tones[start]) if len(self.tones) else 0
        return first, len(self.tones) - start, tuple(self.tones[:start].tolist())

    def expected(self, grid: ToneGrid, playing: list[str], calibration: Calibration) -> Expected:
        lit = np.zeros(grid.size, bool)
        lit[np.concatenate([self.payload, *(self.pilots[name] for name in playing)])] = True
        empty = grid.usable[~lit[grid.usable]]
        nodes = sum(10 ** (calibration.nodes[name].power_db / 10) for name in playing)
        return Expected(
            self.payload,
            empty,
            noise=empty[~self.avoided[empty]],
            noise_floor=calibration.noise_floor,
            unit_energy=calibration.unit_energy,
            nodes=nodes,
            background=calibration.background,
            pilots=self.pilots,
        )


def lay_out(
    grid: ToneGrid,
    key: int,
    nodes: Mapping[str, NodeCalibration],
    old_pilots: dict[str, Ints],
    occupancy: Occupancy,
    wanted: Ints,
) -> Layout:
    """Fit the first of the `wanted` tones, and put each pilot where its node's path is strong."""
    rng, usable = generator(key, "pilots"), grid.usable
    each = 2 if 24 * len(nodes) <= len(usable) else 1
    first_empty = rng.integers(_EMPTY_EVERY)
    if occupancy.suspect is not None:
        first_empty = np.flatnonzero(usable == occupancy.suspect)[0] % _EMPTY_EVERY
    avoided, reserved = np.zeros((2, grid.size), bool)
    reserved[usable[first_empty::_EMPTY_EVERY]] = True
    for bins in old_pilots.values():
        avoided[bins] = True
    room = np.count_nonzero(~(reserved | avoided | occupancy.avoided)[usable])
    if room >= each * len(nodes) + _LEAST_ROOM:
        avoided |= occupancy.avoided
    reserved |= avoided
    places = rng.permutation(len(usable))
    candidates, across = usable[places], places / (len(usable) - 1)
    pilots, response = {}, {}
    for name, node in nodes.items():
        gain = np.interp(across, np.linspace(0, 1, len(node.response)), node.response)
        rank = 2 * reserved[candidates] + (gain < _GOOD_RESPONSE)
        chosen = np.argsort(rank.astype(np.uint8), kind="stable")[:each]
        pilots[name], response[name] = candidates[chosen], gain[chosen]
        reserved[pilots[name]] = True
    payload = grid.payload_bins(reserved, len(wanted), key)
    tones = np.sort(wanted[: len(payload)])
    return Layout(reserved, avoided, tones, payload, pilots, response, old_pilots)
