"""Put one page on the air: give the orders, capture, check, and track the nodes."""

import functools
from dataclasses import dataclass

import numpy as np

from common.arrays import Ints
from common.errors import events
from common.phy.tone_grid import pack_mask
from common.phy.tones import Reception
from common.protocol import messages as m
from common.randomness import stream_key
from edge_server.control.orders import Dispatcher
from edge_server.link.noise import NoiseMeter
from edge_server.link.receiver import Received, Receiver
from edge_server.link.transmissions import Payload, Transmissions
from edge_server.phy.capture_check import LEAST_QUALITY, CaptureCheck, Verdict
from edge_server.phy.interference import Detection, Expected, View, best_detection
from edge_server.phy.occupancy import Occupancy
from edge_server.phy.page_layout import Layout, lay_out
from edge_server.phy.tracking import pilot_energy, track

DEAD_ANTENNA = "The server's antenna %d hears no node, and is left out. Check its cable and port."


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

    @property
    def pilots(self) -> Ints:
        return np.concatenate(list(self.layout.pilots.values()))

    @property
    def views(self) -> list[View]:
        return [self.found.view(self.expected, self.pilots)] if self.found else []

    @property
    def weights(self) -> dict[str, float]:
        """Of each node whose pilots no stranger hit."""
        shown = {name: 10 ** (x.power_db / 10) for name, x in self.verdict.readings.items()}
        return shown | dict.fromkeys(self.verdict.faint, 0.0)


class PageCapturer:
    def __init__(
        self, dispatcher: Dispatcher, receiver: Receiver, noise: NoiseMeter, orders: Transmissions
    ) -> None:
        self._dispatcher, self._receiver, self._noise = dispatcher, receiver, noise
        self._calibration, self._grid = noise.calibration, receiver.grid
        self._seed, self.occupancy = dispatcher.settings.seed, Occupancy(self._grid)
        self.check = CaptureCheck(self._grid, self._calibration, dispatcher.nodes)
        self._nodes, self._clipped_before = dispatcher.nodes, False
        self._orders = orders

    def take(
        self, names: list[str], payload: Payload | None, wanted: Ints, at_least: int
    ) -> tuple[dict[str, m.Ready], CapturedPage | None]:
        """The answers of the nodes that play, and the capture if there are `at_least` of them."""
        self._dispatcher.silence(keep=names)
        layout, start_s = self._lay_out(names, payload, wanted), self._receiver.next_start_s()
        ordered = sorted(set(names).intersection(self._dispatcher.joined()))
        answers = self._orders.start({n: self._page(n, layout) for n in ordered}, payload, start_s)
        for name in ordered:
            self._nodes[name].ordered_pilots = layout.pilots[name]
        if len(answers) < at_least:
            return answers, None
        heard, playing = self._receiver.hear(start_s), list(answers)
        pilots = sum(len(layout.pilots[name]) for name in playing)
        self._receiver.resources += len(layout.payload) + pilots
        verdict = self._orders.end(answers)
        expected = layout.expected(self._grid, playing, self._calibration)
        found = best_detection(self._grid, heard.spectra(), expected)
        if found and not verdict:
            verdict = self.check.verdict(found, layout, expected, playing)
        verdict = verdict or Verdict(heard.fault)
        take = CapturedPage(heard, layout, expected, found, verdict, bool(self._nodes.frozen()))
        self._learn(take)
        self._receiver.show(take.views)
        return answers, take

    def _lay_out(self, names: list[str], payload: Payload | None, wanted: Ints) -> Layout:
        round = payload.request.round if payload else 0
        key = stream_key(self._seed, "page", round, self._receiver.captures) >> 1
        old = {n: x.old_pilots for n, x in self._nodes.items() if x.old_pilots is not None}
        nodes = {name: self._calibration.nodes[name] for name in names}
        return lay_out(self._grid, key, nodes, old, self.occupancy, wanted)

    def _page(self, name: str, layout: Layout) -> m.Page:
        pilots, (first, count, again) = tuple(layout.pilots[name].tolist()), layout.span
        energy = pilot_energy(self._calibration, self._calibration.nodes[name].power_db)
        return m.Page(layout.key, first, count, pack_mask(layout.reserved), pilots, energy, again)

    def _learn(self, take: CapturedPage) -> None:
        verdict, nodes = take.verdict, self._calibration.nodes
        if verdict.fault == "clipped" and self._clipped_before:
            self._noise.make_headroom()
        self._clipped_before = verdict.fault == "clipped"
        if take.found and take.found.quality >= LEAST_QUALITY and not verdict.is_misplaced:
            self.occupancy.note(take.found, take.layout.payload)
            self.check.follow_frozen(take.found.floor)
            pilots = np.array([take.layout.pilots[name] for name in verdict.readings], np.int64)
            antennas, clear = self._receiver.antennas, pilots[~take.found.hit[pilots]]
            for antenna in antennas.newly_dead(take.found.spectrum, clear, take.expected.noise):
                events.warning(DEAD_ANTENNA, antenna + 1)
        for name in verdict.readings:
            node, captures = self._nodes[name], self._receiver.captures
            node.seen_pilots, node.seen_at, node.searches = take.layout.pilots[name], captures, 0
        for name in [*verdict.readings, *(n for n in verdict.faint if not nodes[n].is_still)]:
            if facts := self._nodes[name].facts:
                track(self._grid, nodes[name], verdict.readings.get(name), facts)
