"""Long frames: a grid of symbols × bins, on which pilots, empty tones and payload are masks."""

import math

import numpy as np

from common.arrays import Bools, Floats, Ids, Ints, Samples, Symbols
from common.errors import PeerError
from common.phy.ofdm import require_headroom
from common.phy.tone_grid import ToneGrid, unpack_mask
from common.protocol import messages as m
from common.randomness import generator, qpsk, stream_key

PREFIX_SAMPLES = 128  # nodes may be early or late by half of it
MAX_FRAME_SAMPLES = 2**18  # crystals 100 ppm apart slip 26 samples in it
PILOTS = 8  # of one node, in one visit
_EMPTY_SHARE, _LEAST_EMPTY = 0.03, 16
_LEAST_VISITS = 6
_MOST_COPIES = 32


def symbol_samples(grid: ToneGrid) -> int:
    return grid.size + PREFIX_SAMPLES


def payload_width(grid: ToneGrid, avoided: Bools, symbols: int, nodes: int) -> int:
    """The payload tones of each symbol."""
    free = int(np.count_nonzero(~avoided[grid.usable]))
    return free - PILOTS * _visits_at_once(symbols, nodes) - _empty_tones(grid)


def _visits_at_once(symbols: int, nodes: int) -> int:
    return max(2, math.ceil(2 * _LEAST_VISITS * nodes / symbols))


def _empty_tones(grid: ToneGrid) -> int:
    return max(round(_EMPTY_SHARE * len(grid.usable)), _LEAST_EMPTY)


class FrameLayout:
    """The bins are dealt anew for each pair of symbols, and the payload over the whole frame.

    A *visit* is one node's pilots on one pair: their turn from the first symbol to the second gives
    its frequency. The nodes take turns, so the pilots' share of a symbol does not grow with them.
    """

    def __init__(self, grid: ToneGrid, frame: m.Frame) -> None:
        self.grid, self.frame, symbols = grid, frame, frame.symbols
        self.avoided = unpack_mask(frame.avoided)
        self.tones = frame.first + np.flatnonzero(unpack_mask(frame.wanted))
        if len(self.avoided) != grid.size or symbols * symbol_samples(grid) > MAX_FRAME_SAMPLES:
            raise PeerError("a frame that does not fit the band")
        width = payload_width(grid, self.avoided, symbols, frame.nodes)
        if width < 1 or len(self.tones) > symbols * width:
            raise PeerError("a frame with more tones than it has room for")
        rng, free = generator(frame.key, "frame"), grid.usable[~self.avoided[grid.usable]]
        dealt = rng.permuted(np.tile(free, (symbols // 2, 1)), axis=1)
        rest = width + _empty_tones(grid)
        self.empty: Ints = dealt[:, width:rest].repeat(2, axis=0)  # (symbols, bins)
        self.pilot_bins: Ints = dealt[:, rest:].reshape(-1, PILOTS)  # (visits, bins)
        visits = np.arange(len(self.pilot_bins))
        self.visitor = visits % frame.nodes
        self.visit_symbol = visits // _visits_at_once(symbols, frame.nodes) * 2  # the first of two
        self.symbols_between_visits = max(symbols * frame.nodes / len(visits), 2)
        pair = self.visit_symbol[:, None, None] + np.arange(2)[:, None]
        self.pilot_cells = pair, self.pilot_bins[:, None]  # indexes (visits, 2, pilots)
        self.pilots = _phases(frame.key, "pilots", np.zeros(1, np.uint64), (len(visits), 2, PILOTS))
        # Places in the flattened grid. The tones go round again while there is room.
        cells = np.arange(symbols)[:, None] * grid.size + dealt[:, :width].repeat(2, axis=0)
        self.payload: Ints = rng.permutation(cells.ravel())[: _MOST_COPIES * len(self.tones)]

    def modulate(self, part: m.FramePart, symbols: Symbols, gains: Floats, ids: Ids) -> Samples:
        """One node's samples, from its `symbols` on each tone of the whole payload."""
        grid, own = self.grid, self.visitor == part.place
        sent, held = np.zeros(len(self.tones), np.complex64), self.tones < len(symbols)
        sent[held] = symbols[self.tones[held]]
        cells = np.zeros((self.frame.symbols, grid.size), np.complex64)
        phases = _phases(self.frame.key, "payload", ids, self.payload.shape)  # new for each copy
        cells.ravel()[self.payload] = np.resize(sent, len(phases)) * phases
        cells *= gains.astype(np.float32)
        require_headroom(grid, cells)
        symbol, bins = self.pilot_cells
        cells[symbol[own], bins[own]] = math.sqrt(part.pilot_energy) * self.pilots[own]
        return np.roll(_with_prefixes(grid, cells), part.rotation)


def sync_samples(grid: ToneGrid, symbols: int, ids: Ids) -> Samples:
    """A node's own noise, of a frame's length. Any short stretch of it shows the loop's phase."""
    if symbols * symbol_samples(grid) > MAX_FRAME_SAMPLES:
        raise PeerError("a frame that is too long")
    cells = np.zeros((symbols, grid.size), np.complex64)
    cells[:, grid.usable] = _phases(0, "sync", ids, (symbols, len(grid.usable)))
    return _with_prefixes(grid, cells)


def _phases(key: int, purpose: str, ids: Ids, shape: tuple[int, ...]) -> Samples:
    phases = qpsk(stream_key(key, purpose), ids, np.arange(math.prod(shape)))
    return phases.astype(np.complex64).reshape(shape)


def _with_prefixes(grid: ToneGrid, cells: Samples) -> Samples:
    symbols = (np.fft.ifft(cells, norm="forward") * grid.tone_amplitude).astype(np.complex64)
    return np.hstack([symbols[:, -PREFIX_SAMPLES:], symbols]).ravel()
