"""Put one page on the air: give the orders, capture, check, and track the nodes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import astuple

from common.arrays import Ints
from common.errors import PeerError, PluginError, log
from common.jobs.link import Reader
from common.phy.tone_grid import pack_mask
from common.phy.tones import Reception
from common.protocol import messages as m
from common.protocol.attendance import Failures
from common.protocol.wire import unpack_arrays
from common.randomness import stream_key
from edge_server.control.orders import Dispatcher
from edge_server.link.noise import NoiseMeter
from edge_server.link.receiver import Received, Receiver
from edge_server.phy.capture_check import LEAST_QUALITY, CaptureCheck, Verdict
from edge_server.phy.interference import Detection, Expected, best_detection
from edge_server.phy.occupancy import Occupancy
from edge_server.phy.page_layout import Layout, lay_out
from edge_server.phy.tracking import correction_hz, pilot_energy, track

DEAD_ANTENNA = "The server's antenna %d hears no node, and is left out. Check its cable and port."


@dataclass
class Payload:
    """One sum's request, and what each node has said to it."""

    request: m.Request
    read: Reader[Any]
    call: int = 0
    failed: set[str] = field(default_factory=set)
    told: dict[str, Any] = field(default_factory=dict)
    holders: dict[str, int] = field(default_factory=dict)  # the stay in which each got the request


@dataclass(frozen=True)
class CapturedPage:
    """One capture, and all that is needed to read it again."""

    heard: Received
    layout: Layout
    expected: Expected
    found: Detection | None  # None if it was short, or clipped throughout
    verdict: Verdict
    frozen: bool  # a frozen node's signal lay under it, and was subtracted with the noise

    @functools.cached_property
    def reception(self) -> Reception:
        if self.found is None:
            return Reception.unheard(len(self.layout.tones))
        return self.found.reception(self.expected)


class PageCapturer:
    def __init__(self, dispatcher: Dispatcher, receiver: Receiver, noise: NoiseMeter) -> None:
        self._dispatcher, self._receiver, self._noise = dispatcher, receiver, noise
        self._calibration, self._grid = noise.calibration, receiver.grid
        self._seed, self._occupancy = dispatcher.settings.seed, Occupancy(self._grid)
        self.check = CaptureCheck(self._grid, self._calibration, dispatcher.nodes)
        self._nodes, self._clipped_before = dispatcher.nodes, False
        self.failures = Failures()
        self.on_page: Callable[[CapturedPage], None] = lambda page: None

    def take(
        self, names: list[str], payload: Payload | None, wanted: Ints, at_least: int
    ) -> tuple[dict[str, m.Ready], CapturedPage | None]:
        """The answers of the nodes that play, and the capture if there are `at_least` of them."""
        self._dispatcher.silence(keep=names)
        layout, start_s = self._lay_out(names, payload, wanted), self._receiver.next_start_s()
        ordered = sorted(set(names).intersection(self._dispatcher.joined()))
        orders = {name: self._order(name, payload, layout, start_s) for name in ordered}
        answers = self._dispatcher.ask(orders, functools.partial(self._note_answer, payload))
        for name in ordered:
            self._nodes[name].ordered_pilots = layout.pilots[name]
        answers = {
            n: ready for n, ready in answers.items() if not (ready.sits_out or ready.failure)
        }
        if len(answers) < at_least:
            return answers, None
        heard, playing = self._receiver.hear(start_s), list(answers)
        pilots = sum(len(layout.pilots[name]) for name in playing)
        self._receiver.resources += len(layout.payload) + pilots
        reports = self._dispatcher.ask(dict.fromkeys(playing, m.Mute()))
        expected = layout.expected(self._grid, playing, self._calibration)
        found = best_detection(self._grid, heard.spectra(), expected)
        if broken := [n for n in playing if answers[n].faults or reports.get(n, answers[n]).faults]:
            verdict = Verdict("underflow", broken)
        elif found:
            verdict = self.check.verdict(found, layout, expected, playing)
        else:
            verdict = Verdict(heard.fault)
        take = CapturedPage(heard, layout, expected, found, verdict, bool(self._nodes.frozen()))
        self._learn(take)
        self.on_page(take)
        return answers, take

    def _lay_out(self, names: list[str], payload: Payload | None, wanted: Ints) -> Layout:
        round = payload.request.round if payload else 0
        key = stream_key(self._seed, "page", round, self._receiver.captures) >> 1
        old = {n: x.old_pilots for n, x in self._nodes.items() if x.old_pilots is not None}
        nodes = {name: self._calibration.nodes[name] for name in names}
        return lay_out(self._grid, key, nodes, old, self._occupancy, wanted)

    def _order(
        self, name: str, payload: Payload | None, layout: Layout, start_s: float | None
    ) -> m.Order:
        node = self._calibration.nodes[name]
        pilots = tuple(layout.pilots[name].tolist())
        first, count, again = layout.span
        energy = pilot_energy(self._calibration, node.power_db)
        page = m.Page(layout.key, first, count, pack_mask(layout.reserved), pilots, energy, again)
        round, call, request = 0, 0, None
        if payload:
            round, call = payload.request.round, payload.call
            request = None if self._holds(name, payload) else payload.request
        offset_hz = correction_hz(self._grid, node)
        if start_s is not None:
            start_s -= (node.delay_samples or 0) / self._grid.radio.sample_rate_hz
        return m.Transmit(round, call, request, page, node.gain_db, offset_hz, start_s)

    def _holds(self, name: str, payload: Payload) -> bool:
        return payload.holders.get(name) == self._nodes[name].stays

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
            payload.holders[name] = self._nodes[name].stays

    def _learn(self, take: CapturedPage) -> None:
        verdict, nodes = take.verdict, self._calibration.nodes
        if verdict.fault == "clipped" and self._clipped_before:
            self._noise.make_headroom()
        self._clipped_before = verdict.fault == "clipped"
        if take.found and take.found.quality >= LEAST_QUALITY and not verdict.is_misplaced:
            self._occupancy.note(take.found, take.layout.payload)
            pilots = np.array([take.layout.pilots[name] for name in verdict.readings], np.int64)
            antennas, clear = self._receiver.antennas, pilots[~take.found.hit[pilots]]
            for antenna in antennas.newly_dead(take.found.spectrum, clear, take.expected.noise):
                log.warning(DEAD_ANTENNA, antenna + 1)
        for name in verdict.readings:
            node, captures = self._nodes[name], self._receiver.captures
            node.seen_pilots, node.seen_at, node.searches = take.layout.pilots[name], captures, 0
        for name in [*verdict.readings, *(n for n in verdict.faint if not nodes[n].is_still)]:
            if facts := self._nodes[name].facts:
                track(self._grid, nodes[name], verdict.readings.get(name), facts)
