"""Find times in a capture from its samples alone: of a node's loop, and of a frame's symbols."""

import numpy as np
from scipy import fft, ndimage

from common.arrays import Samples
from common.phy.frames import PREFIX_SAMPLES, FrameLayout, symbol_samples
from common.phy.tone_grid import ToneGrid
from edge_server.phy.detector import noise_margin

_MOST_SEGMENTS = 48
_TURN_SAMPLES = 128


def sync_capture_samples(grid: ToneGrid, nodes: int) -> int:
    """The more nodes drown each other, the longer."""
    return min(8 + nodes, _MOST_SEGMENTS) * max(grid.size, 1024)


class SyncSearch:
    """For each node's own noise, in one short capture of them all.

    A segment of one symbol's length stays coherent up to half a tone spacing off frequency.
    """

    def __init__(self, grid: ToneGrid, samples: Samples, loop_samples: int) -> None:
        self._rate_hz, self._length = grid.radio.sample_rate_hz, loop_samples
        # Loud strangers are cut down to the nodes' level: narrow ones, and then brief ones.
        self._rows, self._segments = _limited(fft.ifft(_limited(fft.fft(samples)))), []
        for number, first in enumerate(range(0, samples.shape[1] - grid.size + 1, grid.size)):
            segment = self._rows[number % len(samples), first : first + grid.size]
            padded = np.zeros(loop_samples, np.complex64)
            padded.put(first + np.arange(grid.size), segment, mode="wrap")
            self._segments.append(fft.fft(padded / (np.linalg.norm(segment) + 1e-30)).conj())

    def find(self, loop: Samples) -> tuple[int, float] | None:
        """The sample of `loop` at which the capture begins, and its offset in Hz."""
        spectrum = fft.fft(loop)
        fit = np.zeros(self._length, np.float32)
        for segment in self._segments:
            fit += np.abs(fft.ifft(spectrum * segment)) ** 2
        if not fit.max() > 1.2 * noise_margin(len(self._segments), 1e-10) * fit.mean():
            return None
        first, count = int(fit.argmax()), self._rows.shape[1] // _TURN_SAMPLES * _TURN_SAMPLES
        turns = self._rows[:, :count] * loop.take(first + np.arange(count), mode="wrap").conj()
        turns = turns.reshape(len(turns), -1, _TURN_SAMPLES).sum(axis=2)
        power = (np.abs(fft.fft(turns, 4096)) ** 2).sum(axis=0)
        return first, float(fft.fftfreq(4096, _TURN_SAMPLES / self._rate_hz)[power.argmax()])


def _limited(values: Samples) -> Samples:
    size = np.abs(values)
    return np.asarray(values / np.maximum(size / (2 * np.median(size) + 1e-30), 1))


def symbols_in(grid: ToneGrid, samples: Samples, count: int) -> Samples:
    """(antennas, `count`, bins), from a capture that is one symbol longer.

    A prefix repeats its symbol's end, which shows where the nodes' symbols begin.
    """
    period, rows = symbol_samples(grid), samples - samples.mean(axis=1, keepdims=True)
    spectrum = fft.fft(rows, fft.next_fast_len(rows.shape[1]))
    phases = fft.ifft(_limited(spectrum))  # so that narrow strangers count no more than the nodes,
    phases /= np.abs(phases) + np.float32(1e-30)  # nor packets
    echo = (phases[:, grid.size :] * phases[:, : -grid.size].conj())[:, : count * period]
    echo = echo.reshape(-1, period).sum(axis=0)
    echo -= echo.mean()  # a steady carrier repeats everywhere
    middle = int(np.abs(ndimage.uniform_filter1d(echo, PREFIX_SAMPLES, mode="wrap")).argmax())
    windows = rows[:, middle : middle + count * period].reshape(len(rows), count, period)
    return np.asarray(fft.fft(windows[..., : grid.size], norm="forward"))


def first_symbol(layout: FrameLayout, cells: Samples) -> int:
    """The frame's symbol that the capture begins with: there, the pilots turn as they should."""
    count = layout.frame.symbols
    turn = (np.roll(cells, -1, axis=1) * cells.conj()).sum(axis=0)
    turn /= np.abs(turn) + np.float32(1e-30)
    rows = (layout.visit_symbol - np.arange(count)[:, None]) % count
    known = (layout.pilots[:, 1] * layout.pilots[:, 0].conj()).conj()
    fit = np.abs((turn[rows[..., None], layout.pilot_bins] * known).sum(axis=2))
    return int((fit**2).sum(axis=1).argmax())
