"""Have one node at a time send a few tones, and name the largest fault that shows beside them."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from common.phy.tone_grid import ToneGrid
from edge_server.link.calibrator import FIRST_BACKOFF_DB, SEARCH_STEP_DB, NotCalibrated
from edge_server.link.radio_link import RadioLink
from edge_server.link.receiver import Received
from edge_server.phy.by_products import by_products, tooth_energy
from edge_server.phy.calibration import OFFSET_TOLERANCE
from edge_server.phy.detector import Spectrum
from edge_server.phy.tracking import stepped_gain

Levels = dict[str, dict[str, float]]  # by node, then by fault
_Pairs = list[tuple[Received, Received]]  # with the comb, then muted
_PAIRS, _MOST_TRIES, _LEAST_STEPS = 4, 12, 16
_GAIN_CUT_DB, _NEAR_ENOUGH_DB = 10.0, 6.0
_MOST_DRIFT = OFFSET_TOLERANCE / 2  # spacings; pages lie about twice as far apart as these combs
_IQ_CURE = "Replug it, so that it calibrates its I and Q again; if that fails, change the radio."
# Each fault's limit in dB, about where it begins to cost SNR; its words; and its cure.
_FAULTS = {
    "images": (-15, "Mirror images: node {name!r} mirrors each tone at {level:+.0f} dB", _IQ_CURE),
    "server_images": (
        -15,
        "Mirror images: the server's radio mirrors each tone at {level:+.0f} dB",
        _IQ_CURE,
    ),
    "sidebands": (
        -20,
        "Sidebands: each tone of node {name!r} has a copy beside it, at {level:+.0f} dB",
        "Give the radio a clean supply, such as a powered hub, and move other oscillators away.",
    ),
    "leak": (
        -10,
        "Leak: node {name!r} still sends when muted, at {level:+.0f} dB against the target power",
        "Cut its power when it is not in use. Add an attenuator, so that it works at a higher "
        "gain, and update its firmware.",
    ),
    "compression": (
        -15,
        "Compression: at full load, the distortion of node {name!r} is at {level:+.0f} dB",
        "Take out any amplifier, or lower channel.snr_db or numerals.symbol_energy.",
    ),
    "drift": (
        0,
        "Drift: the frequency of node {name!r} moves by {level:.0f} Hz between captures",
        "Let the radios warm up, out of any draught, or lower radio.fft_size for wider tones.",
    ),
}


@dataclass(frozen=True)
class ToneTest:
    unit_energy: float
    captures: dict[str, _Pairs]  # by node

    def levels(self, grid: ToneGrid) -> Levels:
        levels = {}
        for name, captures in self.captures.items():
            pairs = [(_fine(sent), x) for sent, muted in captures if (x := _whole(muted))]
            levels[name] = by_products(grid, grid.probe_bins("comb", name), pairs, self.unit_energy)
        return levels


def run_tone_test(link: RadioLink) -> ToneTest:
    """It needs no calibration, since the fault may have spoilt that."""
    test, rx_gain_db = ToneTest(link.calibration.unit_energy, {}), link.receiver.gain_db
    try:
        # A radio that leaks replays what it last sent, and a page would cover the others' combs.
        for name in link.dispatcher.joined():
            with contextlib.suppress(NotCalibrated):
                link.calibrator.order(name, "comb", _first_gain_db(link, name))
        for name in link.dispatcher.joined():
            link.receiver.gain_db = rx_gain_db
            with contextlib.suppress(NotCalibrated):
                if pairs := _capture_pairs(link, name):
                    test.captures[name] = pairs
    finally:
        link.receiver.gain_db = rx_gain_db
        link.dispatcher.release()
    return test


def largest_fault(grid: ToneGrid, levels: Levels) -> tuple[str, str] | None:
    """The kind of the one that is furthest over its limit, and its level and cure in words."""

    def over_db(kind: str, level: float) -> float:
        if kind == "drift":
            level = 20 * math.log10(max(level, 1e-3) / grid.spacing_hz / _MOST_DRIFT)
        return level - _FAULTS[kind][0]

    excess = {(n, kind): over_db(kind, x) for n in levels for kind, x in levels[n].items()}
    if not (over := [place for place in excess if excess[place] > 0]):
        return None
    name, kind = max(over, key=excess.__getitem__)
    (_, words, cure), count = _FAULTS[kind], sum(each == kind for _, each in over)
    words = words.format(name=name, level=levels[name][kind])
    if count > 1 and kind != "server_images":
        words += f". {count} of {len(levels)} nodes show it"
        if count == len(levels) and kind != "leak":
            words += ", so the server's radio may be the cause"
    return kind, f"{words}. {cure}"


def _first_gain_db(link: RadioLink, name: str) -> float:
    facts, node = link.calibrator.facts_of(name), link.calibration.nodes.get(name)
    return stepped_gain(node.gain_db if node else facts.max_gain_db - FIRST_BACKOFF_DB, facts)


def _capture_pairs(link: RadioLink, name: str) -> _Pairs:
    """A few, once the comb arrives at about the target power and nothing clips."""
    grid, receiver, facts = link.grid, link.receiver, link.calibrator.facts_of(name)
    comb, gain_db = grid.probe_bins("comb", name), _first_gain_db(link, name)
    target = link.calibration.unit_energy * grid.full_load_energy / len(comb)
    pairs: _Pairs = []
    clipped: _Pairs = []
    for _ in range(_MOST_TRIES):
        link.calibrator.order(name, "comb", gain_db)
        heard = receiver.hear()
        link.dispatcher.silence()
        if not (heard.is_whole and (muted := receiver.hear()).is_whole):
            continue
        if not ((spectrum := _whole(heard)) and _whole(muted)):  # a leak can be the louder
            receiver.gain_db = receiver.limit_gain(receiver.gain_db - _GAIN_CUT_DB)
            clipped = [(heard, muted)]
            continue
        short_db = 10 * math.log10(target / max(tooth_energy(grid, comb, spectrum), 1e-300))
        if short_db > _NEAR_ENOUGH_DB and gain_db < facts.max_gain_db and not pairs:
            gain_db = stepped_gain(gain_db + min(short_db, SEARCH_STEP_DB), facts)
        elif len(pairs := [*pairs, (heard, muted)]) == _PAIRS:
            break
    return pairs or clipped  # those too tell a maintainer something


def _fine(heard: Received) -> Spectrum | None:
    """A converter that a signal hardly moves makes by-products of its own."""
    return _whole(heard) if len(np.unique(heard.live.real)) >= _LEAST_STEPS else None


def _whole(heard: Received) -> Spectrum | None:
    """Filling in packets would hide whatever does not repeat with the symbol."""
    return spectrum if (spectrum := next(heard.spectra(), None)) and spectrum.kept == 1 else None
