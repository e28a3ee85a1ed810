"""From tones to samples."""

import math
from collections.abc import Sequence

import numpy as np

from common.arrays import Floats, Ids, Ints, Samples, Symbols
from common.errors import PeerError, PluginError
from common.phy.tone_grid import BURST_PERIODS, MAX_MEAN_TONE_ENERGY, ToneGrid, unpack_mask
from common.protocol.messages import Page
from common.randomness import qpsk, stream_key

_DEEPEST_EQUALISED = 0.2  # of a path's mean gain; deeper notches would take too much power
_FADE_PEAK = 16.0  # of a device's power over its mean, with the equaliser's cost


class Overload(PluginError):
    over_db = 0.0  # the converter's full load


def most_backoff_db(devices: int) -> float:
    """More means that single devices send too much."""
    return 10 * math.log10(_FADE_PEAK * devices)


def payload_gains(grid: ToneGrid, backoff_db: float, response: Sequence[float]) -> Floats:
    """Each bin's amplitude. A path's `response` is undone, so that only emulated fading is left."""
    path = grid.by_bin(response or (1, 1))
    power = 1 / np.maximum(path, _DEEPEST_EQUALISED)
    return np.sqrt(power / np.mean((power * path)[grid.usable]) / 10 ** (backoff_db / 10))


def page_spectrum(grid: ToneGrid, page: Page, symbols: Symbols, gains: Floats, ids: Ids) -> Symbols:
    """One symbol per bin: the node's pilots, and this page's part of its `symbols`, by tone."""
    reserved = unpack_mask(page.reserved)
    if len(reserved) != grid.size or not np.isin(page.pilots, grid.usable).all():
        raise PeerError("a page that does not fit the band")
    bins = grid.payload_bins(reserved, len(page.again) + page.count, page.key)
    if len(bins) != len(page.again) + page.count:
        raise PeerError("a page with more tones than the band has")
    spectrum = np.zeros(grid.size, np.complex128)
    tones = np.r_[np.array(page.again, np.int64), page.first + np.arange(page.count)]
    held = tones < len(symbols)
    spectrum[bins[held]] = symbols[tones[held]] * gains[bins[held]]
    require_headroom(grid, spectrum)
    pilots = np.array(page.pilots, np.int64)
    spectrum[pilots] = np.sqrt(page.pilot_energy) * qpsk(page.key, ids, pilots)
    return spectrum


def require_headroom(grid: ToneGrid, symbols: Symbols | Samples) -> None:
    if (load := (np.abs(symbols) ** 2).sum(axis=-1).max() / grid.full_load_energy) > 1:
        cure = f"Keep their mean under {MAX_MEAN_TONE_ENERGY:g}: lower numerals.symbol_energy, say."
        error = Overload("Its tones carry more energy than a converter has room for", cure=cure)
        error.over_db = 10 * math.log10(min(load, 1e30))
        raise error


def probe_spectrum(grid: ToneGrid, bins: Ints, ids: Ids) -> Symbols:
    """The full load, shared among `bins`."""
    spectrum = np.zeros(grid.size, np.complex128)
    phases = qpsk(stream_key(0, "probe"), ids, bins)
    spectrum[bins] = np.sqrt(grid.full_load_energy / len(bins)) * phases
    return spectrum


def modulate(grid: ToneGrid, spectrum: Symbols, *, burst: bool) -> Samples:
    """One period to loop, or a burst: a cyclic prefix, then the period twice."""
    period = (np.fft.ifft(spectrum, norm="forward") * grid.tone_amplitude).astype(np.complex64)
    if not burst:
        return period
    return np.concatenate([period[-grid.radio.prefix_samples :], *[period] * BURST_PERIODS])


def papr_db(spectrum: Symbols) -> float:
    """Peak-to-average power of the samples."""
    peak = np.abs(np.fft.ifft(spectrum, norm="forward")).max() ** 2
    mean = np.vdot(spectrum, spectrum).real
    return max(float(10 * np.log10(peak / mean)), 0.0) if mean else 0.0
