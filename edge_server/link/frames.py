"""Put one long frame on the air: choose its length, align the nodes, capture, and track them."""

import math

import numpy as np
from scipy import fft

from common.arrays import Bools, Ints
from common.errors import events
from common.phy.frames import MAX_FRAME_SAMPLES, PILOTS, FrameLayout, payload_width, symbol_samples
from common.phy.tone_grid import pack_mask
from common.protocol import messages as m
from edge_server.link.alignment import Alignment
from edge_server.link.receiver import Received
from edge_server.link.transmissions import Payload, Take, Transmissions
from edge_server.phy.capture_check import LEAST_QUALITY, Verdict
from edge_server.phy.frame_detector import FrameDetection, FramePlan, Sender, detect_frame
from edge_server.phy.frame_strangers import skirts
from edge_server.phy.tracking import PilotReading, crystal_ppm, pilot_energy, track

LEAST_SYMBOLS = 16
_LEAST_PAGES = 8  # of a payload that is worth the syncing
_SPARE = 1.03  # room for erased tones, and for lines that are found later
_SYMBOLS_PER_ORDER = 40  # take as long to load as one more frame takes to order
_PILOT_BOOST, _LOUDEST_PILOTS = 4.0, 0.25  # over a page's; of a symbol's full load
_LINE_PEAKS = 8.0  # a carrier fades and drifts, and its level is that of its quieter symbols
_MOST_FAILURES, _REST_CAPTURES = 3, 200
_PAGES = "Long payloads go in pages, which is slow: %s."


class FrameCapturer:
    def __init__(self, air: Transmissions) -> None:
        self._air, self._grid, self._receiver, self._nodes = air, air.grid, air.receiver, air.nodes
        self._calibration, self._alignment = air.calibration, Alignment(air)
        self._is_cyclic = air.grid.radio.framing == "cyclic"
        most = MAX_FRAME_SAMPLES // symbol_samples(air.grid)
        self._longest = min(air.grid.radio.max_symbols or most, most)
        self._failures, self._rests_until, self._said = 0, 0, ""
        self.trouble = ""  # why the last long payload went in pages
        self.symbols = LEAST_SYMBOLS

    def hindrance(self, names: list[str]) -> str:
        """Why these nodes cannot send frames; empty if they can."""
        radio, measured = self._grid.radio, self._calibration.nodes
        if self._longest < LEAST_SYMBOLS:
            return f"radio.max_symbols is under {LEAST_SYMBOLS}"
        if not (radio.correct_frequency and radio.level_power):
            return "frames need radio.correct_frequency and radio.level_power"
        for name in names:
            if not ((facts := self._nodes[name].facts) and facts.keeps_phase):
                return (
                    f"the driver of node {name!r} has no overwrite_loop and pause_loop, "
                    "or its Pluto has firmware before v0.38"
                )
            if measured[name].keeps_phase is False:
                return (
                    f"the radio of node {name!r} does not keep its loop's phase under new samples"
                )
        if self._receiver.captures < self._rests_until:
            return f"{_MOST_FAILURES} frames in a row were lost. They are tried again later"
        if self._width(self._longest, len(names)) < len(self._grid.usable) / 4:
            return "so many nodes' pilots leave no room in a frame. Raise radio.max_symbols"
        return ""

    def suits(self, tones: int, names: list[str]) -> bool:
        """Whether this payload is to go in frames. If so, their length is chosen for it."""
        if tones <= _LEAST_PAGES * len(self._grid.usable) * 7 // 8:
            return False
        why = self.hindrance(names)
        self.trouble = _PAGES % why if why and self._longest > 1 else ""
        if self.trouble and why != self._said:
            self._said = why
            events.warning("%s", self.trouble)
        if why:
            return False

        def cost(symbols: int) -> float:
            room = symbols * max(self._width(symbols, len(names)), 1)
            return math.ceil(_SPARE * tones / room) * (symbols + _SYMBOLS_PER_ORDER)

        halves = range(LEAST_SYMBOLS // 2, self._longest // 2 + 1)
        self.symbols = min((2 * n for n in halves if fft.next_fast_len(n) == n), key=cost)
        running = self._alignment.symbols
        if running and self._alignment.holds(names) and cost(running) < 1.6 * cost(self.symbols):
            self.symbols = running
        return True

    def take(
        self, names: list[str], payload: Payload | None, wanted: Ints, at_least: int
    ) -> Take | None:
        """As `take_page`."""
        air, receiver, alignment = self._air, self._receiver, self._alignment
        plan = self._plan(names, payload, wanted)
        layout = FrameLayout(self._grid, plan.frame)
        is_running = alignment.symbols == self.symbols and alignment.holds(names)
        if is_new := self._is_cyclic and not is_running:
            everyone = self._nodes.having(presence="joined", lock="locked")
            lost, heard = alignment.sync(sorted({*everyone, *names}), self.symbols)
            if lost := [name for name in lost if name in names]:
                air.dispatcher.silence()
                missing = Verdict("missing", lost, lost=lost)
                verdict = missing if heard.is_whole else Verdict("short")
                self._count(verdict)
                return Take(dict.fromkeys(names, m.Ready(0, 0)), heard, layout, plan, verdict)
        air.dispatcher.silence(keep=names)
        count = (self.symbols + 1) * symbol_samples(self._grid)
        start_s = receiver.next_start_s(load_s=2 * count / self._grid.radio.sample_rate_hz)
        rotations = alignment.foresee(names) if self._is_cyclic else dict.fromkeys(names, 0)
        parts = {
            name: m.FramePart(plan.frame, sender.place, sender.pilot_energy, rotations[name])
            for name, sender in plan.senders.items()
        }
        if len(answers := air.start(parts, payload, start_s)) < at_least:
            return None
        plan.senders = {name: plan.senders[name] for name in answers}
        if start_s is not None:  # so that the first symbol is whole, even if it comes early
            start_s -= self._grid.size / 2 / self._grid.radio.sample_rate_hz
        captured_s, heard = receiver.bench_clock_s(), receiver.hear(start_s, count)
        receiver.resources += len(layout.payload) + layout.pilots.size
        verdict = air.end(answers) or Verdict(None if heard.is_whole else "short")
        self._nodes.on("slipped", verdict.culprits)
        found, weights = None, {}
        if not verdict.fault:
            found = detect_frame(layout, plan, heard.live, heard.gains)
            verdict, weights = self._learn(found, plan, captured_s), found.weights
            if is_new:
                self._judge_phases(list(answers), heard, verdict)
            receiver.show(found.views)
        self._count(verdict)
        frozen = bool(self._nodes.frozen())
        return Take(answers, heard, layout, plan, verdict, found, weights, frozen)

    def _count(self, verdict: Verdict) -> None:
        self._failures = self._failures + 1 if verdict.fault else 0
        if self._failures == _MOST_FAILURES:
            self._failures, self._rests_until = 0, self._receiver.captures + _REST_CAPTURES

    def _judge_phases(self, playing: list[str], heard: Received, verdict: Verdict) -> None:
        """The first frame after a sync is the proof: its pilots are new, and must be in place."""
        measured = self._calibration.nodes
        absent = [name for name in playing if name not in verdict.readings]
        unproven = [name for name in absent if not measured[name].keeps_phase]
        for name in verdict.readings:
            measured[name].keeps_phase = True
        still_syncing = self._alignment.syncs_in(heard, unproven) if unproven else {}
        for name in unproven:
            at_last = self._failures == _MOST_FAILURES - 1 and name in verdict.culprits
            if name in still_syncing or at_last:
                measured[name].keeps_phase = False

    def _learn(self, found: FrameDetection, plan: FramePlan, captured_s: float) -> Verdict:
        grid, measured, readings = self._grid, self._calibration.nodes, {}
        shown = {name: each for name, each in found.arrivals.items() if each.heard_share > 0.5}
        if self._is_cyclic:
            self._alignment.correct(captured_s, shown)
        for name, arrival in shown.items():
            node, record = measured[name], self._nodes[name]
            ppm = crystal_ppm(grid, node, arrival.residual_hz)
            power_db = 10 * math.log10(arrival.power.mean())
            readings[name] = PilotReading(ppm, arrival.residual_hz, power_db, 1e4)
            record.seen_at, record.searches, record.faint_for = self._receiver.captures, 0, 0
            if record.facts:
                track(grid, node, readings[name], record.facts)
        absent = [name for name in found.arrivals if name not in shown]
        self._nodes.on("slipped", absent)
        if found.kept > 0.5:
            self._air.check.follow_frozen(found.floor)
            peaks = _LINE_PEAKS * found.lines / plan.unit_energy
            self._air.occupancy.avoided = skirts(grid, peaks, plan.noise_floor / plan.unit_energy)
        heard_share = np.mean(~found.reception.erased) if len(found.reception.erased) else 1
        if heard_share > LEAST_QUALITY and (len(found.reception.erased) or not absent) and shown:
            return Verdict(None, [], readings)
        return Verdict("missing" if absent else "jammed", absent, readings)

    def _plan(self, names: list[str], payload: Payload | None, wanted: Ints) -> FramePlan:
        grid, calibration = self._grid, self._calibration
        tones = wanted[: self.symbols * self._width(self.symbols, len(names))]
        first = int(tones.min()) if len(tones) else 0
        mask = np.bincount(tones - first).astype(bool)
        key, avoided = self._air.layout_key("frame", payload), pack_mask(self._avoided())
        frame = m.Frame(key, self.symbols, len(names), avoided, first, pack_mask(mask))
        loudest, senders = _LOUDEST_PILOTS * grid.full_load_energy / (2 * PILOTS), {}
        for place, name in enumerate(names):
            node = calibration.nodes[name]
            energy = min(_PILOT_BOOST * pilot_energy(calibration, node.power_db), loudest)
            power, equalises = 10 ** (node.power_db / 10), self._nodes[name].emulates
            senders[name] = Sender(place, energy, power, node.response, node.is_still, equalises)
        noise = calibration.noise_floor + calibration.background
        return FramePlan(frame, senders, noise, calibration.unit_energy)

    def _avoided(self) -> Bools:
        avoided = self._air.occupancy.avoided
        return np.asarray(avoided & (avoided[self._grid.usable].mean() < 0.5))

    def _width(self, symbols: int, nodes: int) -> int:
        return payload_width(self._grid, self._avoided(), symbols, nodes)
