"""Share out the tones of one capture among pilots, empty tones and the payload."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from common.arrays import Bools, Floats, Ints
from common.phy.tone_grid import ToneGrid
from common.randomness import generator
from edge_server.phy.calibration import NodeCalibration

_EMPTY_EVERY = 8
_GOOD_RESPONSE = 0.7


@dataclass(frozen=True)
class Layout:
    key: int
    first: int  # the first payload tone on this page
    reserved: Bools  # (bins,) kept from the payload
    payload: Ints  # the bin of each payload tone
    pilots: dict[str, Ints]
    response: dict[str, Floats]  # each node's path gain at its pilots
    old_pilots: dict[str, Ints]  # kept empty, to expose a radio that still loops an old page

    def empty(self, grid: ToneGrid, playing: list[str]) -> Ints:
        """The bins that should hold only noise."""
        lit = np.zeros(grid.size, bool)
        lit[np.concatenate([self.payload, *(self.pilots[name] for name in playing)])] = True
        return grid.usable[~lit[grid.usable]]


def lay_out(
    grid: ToneGrid,
    key: int,
    nodes: Mapping[str, NodeCalibration],
    old_pilots: dict[str, Ints],
    occupied: Bools,
    wanted: range,
) -> Layout:
    """Fit as many of the `wanted` payload tones as there is room for.

    Pilots go where the node's path is strong and no `occupied` stranger is.
    """
    rng, usable = generator(key, "pilots"), grid.usable
    reserved = np.zeros(grid.size, bool)
    reserved[usable[rng.integers(_EMPTY_EVERY) :: _EMPTY_EVERY]] = True
    for bins in old_pilots.values():
        reserved[bins] = True
    each = 2 if 24 * len(nodes) <= len(usable) else 1
    places = rng.permutation(len(usable))
    candidates, across = usable[places], places / (len(usable) - 1)
    pilots, response = {}, {}
    for name, node in nodes.items():
        gain = np.interp(across, np.linspace(0, 1, len(node.response)), node.response)
        rank = 4 * reserved[candidates] + 2 * occupied[candidates] + (gain < _GOOD_RESPONSE)
        chosen = np.argsort(rank.astype(np.uint8), kind="stable")[:each]
        pilots[name], response[name] = candidates[chosen], gain[chosen]
        reserved[pilots[name]] = True
    payload = grid.payload_bins(reserved, len(wanted), key)
    return Layout(key, wanted.start, reserved, payload, pilots, response, old_pilots)
