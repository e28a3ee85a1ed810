"""From tones to samples."""

import numpy as np

from common.arrays import Floats, Ids, Ints, Samples, Symbols
from common.errors import PeerError, PluginError
from common.phy.tone_grid import BURST_PERIODS, MAX_MEAN_TONE_ENERGY, ToneGrid, unpack_mask
from common.protocol.messages import Page
from common.randomness import qpsk, stream_key


def page_spectrum(grid: ToneGrid, page: Page, energy: Floats, key: int, ids: Ids) -> Symbols:
    """One symbol per bin: the node's pilots, and this page's part of its `energy` on each tone.

    The random QPSK phases, which follow from `key`, keep the waveform's peaks low.
    """
    reserved = unpack_mask(page.reserved)
    if len(reserved) != grid.size or not np.isin(page.pilots, grid.usable).all():
        raise PeerError("a page that does not fit the band")
    bins = grid.payload_bins(reserved, len(page.again) + page.count, page.key)
    if len(bins) != len(page.again) + page.count:
        raise PeerError("a page with more tones than the band has")
    spectrum = np.zeros(grid.size, np.complex128)
    tones = np.r_[np.array(page.again, np.int64), page.first + np.arange(page.count)]
    held = tones < len(energy)
    spectrum[bins[held]] = np.sqrt(energy[tones[held]]) * qpsk(key, ids, tones[held])
    require_headroom(grid, spectrum)
    pilots = np.array(page.pilots, np.int64)
    spectrum[pilots] = np.sqrt(page.pilot_energy) * qpsk(page.key, ids, pilots)
    return spectrum


def require_headroom(grid: ToneGrid, symbols: Symbols | Samples) -> None:
    if (np.abs(symbols) ** 2).sum(axis=-1).max() > grid.full_load_energy:
        cure = f"Keep their mean under {MAX_MEAN_TONE_ENERGY:g}: lower numerals.symbol_energy, say."
        raise PluginError("Its tones carry more energy than a converter has room for", cure=cure)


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
