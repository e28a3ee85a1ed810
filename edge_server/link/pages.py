"""Put one page on the air: give the orders, capture, check, and track the nodes."""

import functools
import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import astuple

from common.arrays import Floats, Ints
from common.errors import PeerError, PluginError
from common.phy.tone_grid import ToneGrid, pack_mask
from common.phy.tones import Reception
from common.protocol import messages as m
from common.protocol.attendance import Failures
from common.protocol.wire import unpack_arrays
from common.randomness import stream_key
from common.settings.experiment import Settings
from edge_server.control.orders import Dispatcher, Reader
from edge_server.link.receiver import Received, Receiver
from edge_server.phy.calibration import Calibration
from edge_server.phy.capture_check import Verdict, check, excess_of, pilot_energy, read_page
from edge_server.phy.page_layout import Layout, lay_out
from edge_server.phy.tracking import correction_hz, track

log = logging.getLogger("airmeans")


@dataclass
class Payload:
    """One sum's request, and what each node has said to it."""

    request: m.Request
    read: Reader[Any]
    call: int = 0
    failed: set[str] = field(default_factory=set)
    told: dict[str, Any] = field(default_factory=dict)
    holders: dict[str, m.Joined | None] = field(default_factory=dict)  # a rejoin brings a new one


@dataclass(frozen=True)
class CapturedPage:
    """One capture, and all that is needed to read it again."""

    heard: Received
    background: Received | None  # only if it showed something, which was subtracted
    layout: Layout
    empty: Ints
    noise_floor: float
    unit_energy: float
    verdict: Verdict
    reception: Reception


class PageCapturer:
    def __init__(
        self,
        settings: Settings,
        dispatcher: Dispatcher,
        receiver: Receiver,
        calibration: Calibration,
    ) -> None:
        self._seed, self._grid = settings.seed, ToneGrid(settings.radio)
        self._dispatcher, self._receiver, self._calibration = dispatcher, receiver, calibration
        self._ordered: dict[str, Ints] = {}  # each node's latest pilots
        self._seen: dict[str, Ints] = {}  # and the latest that showed
        self._background_is_suspect = self._clipped_before = False
        self.failures = Failures()
        self.seen_at: dict[str, int] = {}  # the capture in which each node last showed

    def take(
        self,
        names: list[str],
        payload: Payload | None,
        wanted: range,
        at_least: int,
    ) -> tuple[dict[str, m.Ready], CapturedPage | None]:
        """The answers of the nodes that play, and the capture if there are `at_least` of them."""
        background, excess = self._measure_background()
        self._dispatcher.silence(keep=names)
        layout, start_s = self._lay_out(names, payload, wanted, excess), self._start_s()
        ordered = sorted(set(names).intersection(self._dispatcher.joined()))
        orders = {name: self._order(name, payload, layout, start_s) for name in ordered}
        answers = self._dispatcher.ask(orders, functools.partial(self._note_answer, payload))
        self._ordered |= {name: layout.pilots[name] for name in ordered}
        answers = {
            name: ready for name, ready in answers.items() if not (ready.sits_out or ready.failure)
        }
        if len(answers) < at_least:
            return answers, None
        heard, playing, calibration = self._receiver.hear(start_s), list(answers), self._calibration
        verdict = Verdict(heard.fault)
        if not heard.fault:
            verdict = check(self._grid, heard.spectrum, excess, layout, playing, calibration)
        empty, unit = layout.empty(self._grid, playing), calibration.unit_energy
        reception = read_page(heard.spectrum, excess, layout.payload, empty, unit)
        take = CapturedPage(
            heard, background, layout, empty, calibration.noise_floor, unit, verdict, reception
        )
        self._learn(take)
        return answers, take

    def _start_s(self) -> float | None:
        radio = self._grid.radio
        if radio.framing == "cyclic":
            return None
        ticks = round((self._receiver.time_s() + radio.lead_s) * radio.sample_rate_hz)
        return ticks / radio.sample_rate_hz

    def _lay_out(
        self, names: list[str], payload: Payload | None, wanted: range, excess: Floats
    ) -> Layout:
        round = payload.request.round if payload else 0
        key = stream_key(self._seed, "page", round, self._receiver.captures) >> 1
        old = {
            name: bins if self._seen.get(name, bins) is bins else np.union1d(bins, self._seen[name])
            for name, bins in self._ordered.items()
        }
        nodes = {name: self._calibration.nodes[name] for name in names}
        return lay_out(self._grid, key, nodes, old, excess > 0, wanted)

    def _order(
        self, name: str, payload: Payload | None, layout: Layout, start_s: float | None
    ) -> m.Order:
        node = self._calibration.nodes[name]
        page = m.Page(
            layout.key,
            layout.first,
            len(layout.payload),
            pack_mask(layout.reserved),
            tuple(layout.pilots[name].tolist()),
            pilot_energy(self._calibration),
        )
        round, call, request = 0, 0, None
        if payload:
            round, call = payload.request.round, payload.call
            request = None if self._holds(name, payload) else payload.request
        offset_hz = correction_hz(self._grid, node)
        return m.Transmit(round, call, request, page, node.gain_db, offset_hz, start_s)

    def _holds(self, name: str, payload: Payload) -> bool:
        return name in payload.holders and payload.holders[name] is self._dispatcher.facts(name)

    def _note_answer(self, payload: Payload | None, name: str, ready: m.Ready) -> None:
        if payload is None:
            return
        if ready.round != payload.request.round:
            raise PeerError(f"an answer for round {ready.round} in round {payload.request.round}")
        if ready.failure:
            self.failures.note(name, ready.round, PluginError(*astuple(ready.failure)))
            payload.failed.add(name)
        elif not (ready.sits_out or self._holds(name, payload)):
            self.failures.note(name, ready.round, None)
            payload.told[name] = payload.read(name, unpack_arrays(ready.arrays))
            payload.holders[name] = self._dispatcher.facts(name)

    def _measure_background(self) -> tuple[Received | None, Floats]:
        """After a stale or jammed capture, listen with all muted, for as long as anything shows.

        Energies add, so a steady stranger such as a frozen node can be subtracted.
        """
        if self._background_is_suspect:
            self._dispatcher.silence()
            heard = self._receiver.hear()
            if not heard.fault:
                excess = excess_of(self._grid, heard.spectrum, self._calibration.noise_floor)
                self._background_is_suspect = bool(excess.any())
                return heard if excess.any() else None, excess
        return None, np.zeros(self._grid.size)

    def _learn(self, take: CapturedPage) -> None:
        verdict, receiver = take.verdict, self._receiver
        self._background_is_suspect |= verdict.fault in ("stale", "jammed")
        if verdict.fault == "clipped" and self._clipped_before:
            self._lower_gain()
        self._clipped_before = verdict.fault == "clipped"
        for name, reading in verdict.readings.items():
            self._seen[name], self.seen_at[name] = take.layout.pilots[name], receiver.captures
            if facts := self._dispatcher.facts(name):
                track(self._grid, self._calibration.nodes[name], reading, facts)

    def _lower_gain(self) -> None:
        receiver, calibration = self._receiver, self._calibration
        if (gain_db := receiver.limit_gain(receiver.gain_db - 6)) == receiver.gain_db:
            return
        receiver.gain_db = calibration.rx_gain_db = gain_db
        log.warning("Captures clip: the receive gain is now %g dB.", gain_db)
        self._dispatcher.silence()
        heard = receiver.hear()
        if not heard.fault:  # the converter's noise now weighs more
            floor = heard.spectrum.noise_floor(self._grid.usable)
            calibration.noise_floor = max(calibration.noise_floor, floor)
