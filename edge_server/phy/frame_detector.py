"""From the capture of a frame to its tones' energies, and to what its pilots show of each node."""

import math
from dataclasses import dataclass

import msgspec
import numpy as np
from scipy import fft, ndimage

from common.arrays import Bools, Floats, Ints, Samples
from common.phy.frames import PILOTS, PREFIX_SAMPLES, FrameLayout, symbol_samples
from common.phy.tones import Reception
from common.protocol import messages as m
from edge_server.phy import frame_strangers
from edge_server.phy.frame_sync import first_symbol, symbols_in
from edge_server.phy.interference import Found, View

_FAINT = 0.02  # of a node's expected power: a deep fade, or a node that is elsewhere
_LATEST_SAMPLES = 0.7 * PREFIX_SAMPLES  # beyond half, symbols begin to overlap
_ALIKE, _EVEN, _CLEARLY = 0.7, 0.3, 1.4
_LONGEST_FADE_S, _SINKING = 0.05, 0.15
_JAMMED = 3.0  # unit energies on an empty tone, and times the calibrated noise
_VIEWS = 12


class Sender(msgspec.Struct):
    place: int
    pilot_energy: float
    power: float  # expected, over the target
    response: list[float]
    is_still: bool
    equalises: bool  # its payload, but not its pilots


class FramePlan(msgspec.Struct):
    """What the server knows of a frame before it looks."""

    frame: m.Frame
    senders: dict[str, Sender]
    noise_floor: float
    unit_energy: float


@dataclass(frozen=True)
class Arrival:
    """Of one node, over a frame."""

    power: Floats  # (symbols,) over the target
    in_place: Bools  # (symbols,) it was heard on time, both before and after
    residual_hz: float
    late_samples: int  # against the windows
    heard_share: float  # of its visits that no stranger hit


@dataclass(frozen=True)
class FrameDetection(Found):
    arrivals: dict[str, Arrival]  # of those with any visit that no stranger hit
    weights: dict[str, float]  # theirs in the tones that were kept, with the common fade taken out


def detect_frame(
    layout: FrameLayout, plan: FramePlan, samples: Samples, gains: Floats
) -> FrameDetection:
    """`samples` has a row for each antenna. Arrays below are in the frame's order of symbols."""
    grid, count, noise = layout.grid, layout.frame.symbols, plan.noise_floor / plan.unit_energy
    scale = (gains * plan.unit_energy * len(gains)) ** -0.5
    cells = symbols_in(grid, samples, count) * scale.astype(np.float32)[:, None, None]
    first = first_symbol(layout, cells)
    cells, when = np.roll(cells, first, axis=1), (np.arange(count) - first) % count
    energy = (cells.real**2 + cells.imag**2).sum(axis=0)
    responses = {name: _response(layout, sender) for name, sender in plan.senders.items()}

    response = np.mean([x ** (not plan.senders[n].equalises) for n, x in responses.items()], axis=0)
    lines = frame_strangers.steady_lines(layout, energy, response, noise)
    unexplained = energy * ((lines == 0) & ~layout.avoided & ~grid.near_dc)
    unexplained[layout.pilot_cells] = 0
    hit = frame_strangers.passing_signals(layout, unexplained, response, noise)
    hit |= lines > 0
    hit &= grid.radio.erase_tones
    floor, spoilt = frame_strangers.floors(layout, energy, hit)
    spoilt = (spoilt | (floor > _JAMMED * (1 + noise))) & grid.radio.cut_packets

    visits = _Visits(layout, cells, hit, floor, spoilt, when)
    tracks = {n: visits.track(sender, responses[n]) for n, sender in plan.senders.items()}
    arrivals = {name: arrival for name, arrival in tracks.items() if arrival}
    trusted = ~spoilt & (len(arrivals) == len(tracks))
    trusted &= np.all([arrival.in_place for arrival in arrivals.values()], axis=0)
    # Each node's own fade is part of the sum's error, but their mean can be taken out.
    fade = np.sum([arrival.power for arrival in arrivals.values()], axis=0)
    fade = np.where(trusted, fade / sum(sender.power for sender in plan.senders.values()), 1)
    hit |= ~trusted[:, None]
    heard = ((energy - floor[:, None]) / fade[:, None]).ravel()[layout.payload]
    clear, tones = ~hit.ravel()[layout.payload], len(layout.tones)
    tone = np.arange(len(clear)) % max(tones, 1)
    looks = np.bincount(tone, clear, tones)
    mean = np.bincount(tone, heard * clear, tones) / np.maximum(looks, 1)
    usual = float((floor / fade)[trusted].mean() if trusted.any() else np.median(floor))
    weights = dict.fromkeys(arrivals, 0.0)
    if trusted.any():
        weights = {name: float((x.power / fade)[trusted].mean()) for name, x in arrivals.items()}
    reception, views = Reception(mean, usual, looks == 0), _views(layout, energy, hit, when)
    unit, kept = plan.unit_energy, float(np.mean(~spoilt))
    return FrameDetection(reception, lines * unit, usual * unit, kept, views, arrivals, weights)


class _Visits:
    def __init__(
        self,
        layout: FrameLayout,
        cells: Samples,
        hit: Bools,
        floor: Floats,
        spoilt: Bools,
        when: Ints,
    ) -> None:
        self._layout, self._when = layout, when
        symbol, bins = layout.pilot_cells
        self._clear = ~hit[symbol, bins].any(axis=1)  # (visits, pilots)
        self._gains = cells[:, symbol, bins] * layout.pilots.conj() * self._clear[:, None]
        self._time, self._floor = when[layout.visit_symbol], floor[symbol[..., 0]].mean(axis=1)
        self._spoilt = spoilt[symbol[..., 0]].any(axis=1)
        # The capture's two ends may cut a visit in two.
        self._usable = (self._clear.sum(axis=1) > PILOTS / 2) & (self._time < len(when) - 1)

    def track(self, sender: Sender, response: Floats) -> Arrival | None:
        layout, grid = self._layout, self._layout.grid
        # A node that has slipped spoils symbols as a weak packet does, and must still show.
        drowned = self._spoilt & (self._floor > sender.power * sender.pilot_energy / 4)
        own = np.flatnonzero(self._usable & ~drowned & (layout.visitor == sender.place))
        if len(own) < 2:
            return None
        own = own[np.argsort(self._time[own], kind="stable")]
        gains, clear, time = self._gains[:, own], self._clear[own], self._time[own] + 0.5
        turns = (gains[:, :, 1] * gains[:, :, 0].conj()).sum(axis=0)
        sent = sender.pilot_energy * (response[layout.pilot_bins[own]] * clear).sum(axis=1)
        turn = turns.sum(axis=1) / sent
        power, snr = np.abs(turn), sender.power * sender.pilot_energy / (self._floor[own] + 1e-30)
        # Its own pilots all turn alike. Noise does not, nor do its tones from the wrong symbols.
        alike = np.abs((turns / (np.abs(turns) + 1e-30)).sum(axis=1)) / clear.sum(axis=1)
        heard = (alike > _ALIKE * snr / (snr + 2)) & (power > _FAINT * sender.power)
        heard = ndimage.grey_opening(heard, 2)
        symbol_s = symbol_samples(grid) / grid.radio.sample_rate_hz
        turn_hz = float(np.angle(turn[heard].sum())) / (2 * math.pi * symbol_s)
        late_samples, is_off = self._timing(own, float(response[grid.usable].std()))
        on_time = heard & ~is_off
        for (gap,) in () if sender.is_still else ndimage.find_objects(ndimage.label(~heard)[0]):
            # In a fade a node sinks slowly, and comes back in its place. One that slips does not.
            sank = gap.start > 1 and power[gap.start - 2] < _SINKING * sender.power
            is_brief = np.ptp(time[gap]) * symbol_s < _LONGEST_FADE_S
            on_time[gap] = is_brief and (on_time[gap.stop] if gap.stop < len(own) else sank)
        smooth = ndimage.uniform_filter1d(power, 3, mode="nearest")
        in_place = np.interp(self._when, time, on_time) == 1
        in_place &= self._when < time[-1] + 2 * layout.symbols_between_visits + 2
        by_symbol = np.interp(self._when, time, smooth)
        return Arrival(by_symbol, in_place, turn_hz, late_samples, float(on_time.mean()))

    def _timing(self, visits: Ints, unevenness: float) -> tuple[int, Bools]:
        """How late a node is, and at which visits that may be beyond the prefix.

        An uneven response means echoes, which blur each visit's delay: more are then read together.
        """
        grid, gains = self._layout.grid, self._gains[:, visits, 0]
        echoes, together = (7, 7) if unevenness > _EVEN else (2, 3)
        by_bin = np.zeros((len(gains), len(visits), grid.size), np.complex64)
        by_bin[:, np.arange(len(visits))[:, None], self._layout.pilot_bins[visits]] = gains
        by_delay = (np.abs(fft.ifft(by_bin)) ** 2).sum(axis=0)
        by_delay = ndimage.uniform_filter1d(by_delay, echoes, axis=1, mode="wrap")
        by_delay /= by_delay.sum(axis=1, keepdims=True) + 1e-30
        lately = ndimage.uniform_filter1d(by_delay, together, axis=0, mode="reflect")
        late, overall = np.roll(grid.signed, PREFIX_SAMPLES // 2), by_delay.sum(axis=0)
        in_time = np.abs(late) < _LATEST_SAMPLES  # the windows begin in mid-prefix
        benefit = _CLEARLY if in_time[overall.argmax()] else 1 / _CLEARLY
        is_off = lately[:, ~in_time].max(axis=1) > benefit * lately[:, in_time].max(axis=1)
        is_off = ndimage.maximum_filter1d(is_off, together)
        return int(late[in_time][overall[in_time].argmax()]), is_off


def _response(layout: FrameLayout, sender: Sender) -> Floats:
    """Its path's gain in each bin, with a mean of 1 over those in use."""
    grid, gain = layout.grid, layout.grid.by_bin(sender.response)
    return np.asarray(gain / gain[grid.usable[~layout.avoided[grid.usable]]].mean())


def _views(layout: FrameLayout, energy: Floats, hit: Bools, when: Ints) -> list[View]:
    symbol, bins = np.divmod(layout.payload, layout.grid.size)
    views = []
    for shown in np.argsort(when)[:: math.ceil(len(when) / _VIEWS)]:
        pilots = layout.pilot_bins[layout.visit_symbol == shown // 2 * 2].ravel()
        views.append(View(energy[shown].copy(), hit[shown].copy(), bins[symbol == shown], pilots))
    return views
