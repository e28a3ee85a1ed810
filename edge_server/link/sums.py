"""Collect one whole payload, page by page, from one set of nodes that makes a quorum."""

import collections
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from common.arrays import Bools, Ints
from common.errors import PeerError, events, log
from common.jobs.link import Call
from common.phy.frames import MAX_FRAME_SAMPLES
from common.phy.sum_code import scales_for
from common.phy.tones import Reception
from common.wording import counted
from edge_server.link.noise import QUIETER
from edge_server.link.pages import take_page
from edge_server.link.radio_link import STILL_ON_AIR, RadioLink
from edge_server.link.transmissions import Payload, Take
from edge_server.phy.capture_check import Verdict

_PAUSE_S = 0.5
_CALLS_BEFORE_WAITING = 100
_FAULTS_BEFORE_PILOTS, _PILOTS_EVERY = 5, 20
_FAULTS_BEFORE_WAITING = 10
_FAULTS_BEFORE_GIVING_IN, _TEST_PATIENCE_S = 8, 2.0
_MOST_ON_A_PAGE = 4096
ASK_LINKTEST = "`airmeans linktest` measures why."
CURES = {
    "short": "Check the server's USB cable; lower radio.sample_rate_hz, or raise radio.lead_s.",
    "clipped": "Put an attenuator before the server's radio, or find the strong signal nearby.",
    "stale": "Silence that node's radio with `airmeans mute`.",
    "missing": f"Check the nodes' antennas and cables. {ASK_LINKTEST}",
    "drifted": f"Tones are not where they belong. {ASK_LINKTEST}",
    "underflow": "Take its USB hub out, lower radio.sample_rate_hz, or raise radio.lead_s.",
    "jammed": f"A jammer leaves nothing to use. {QUIETER}.",
}


@dataclass(frozen=True)
class RadioSum:
    reception: Reception
    answers: dict[str, Any]  # of exactly the nodes whose signal is in every page
    devices: dict[str, str]  # those that took part, with their nodes
    weights: dict[str, float]  # each node's power in the sum, over the target
    backoff_db: float
    v_max: tuple[float, ...]  # as in `Outcome`, and the next too
    clipped: int | None
    pages: list[Take]
    rejected: list[Take]  # the last few
    faults: collections.Counter[str]
    captures: int  # calibration included
    airtime_s: float
    bench_s: float


def sum_over_air(link: RadioLink, call: Call, *, keep_faulty: bool = False) -> RadioSum:
    """An erased tone is sent again, unless a repeat of it was heard or the call `takes_erasures`.

    `keep_faulty` is for the link test, which must measure a bad bench too.
    """
    collector = _Collector(link, call, keep_faulty)
    try:
        while (summed := collector.attempt()) is None:
            pass
        return summed
    finally:
        link.waits_for = ""
        link.dispatcher.release()


class _Progress:
    """Which tones are still to be heard."""

    def __init__(self, call: Call) -> None:
        self._call, self._sent, self._erased = call, 0, np.zeros(call.tones, bool)

    def wanted(self, most: int) -> Ints:
        """The most urgent first; none once the sum is whole. Erased ones fill spare room."""
        fresh = np.arange(self._sent, min(self._sent + most, len(self._erased)))
        if len(fresh) == most:
            return fresh
        by_repeat = self._erased.reshape(self._call.coding.repeats if self._call.coding else 1, -1)
        needed = np.flatnonzero(by_repeat.all(axis=0) & (not self._call.takes_erasures))
        if not (len(fresh) or len(needed)):
            return fresh
        return np.concatenate([fresh, needed, np.setdiff1d(np.flatnonzero(self._erased), needed)])

    def note(self, tones: Ints, erased: Bools) -> None:
        self._sent, self._erased[tones] = max(self._sent, int(tones[-1]) + 1), erased


class _Collector:
    def __init__(self, link: RadioLink, call: Call, keep_faulty: bool) -> None:
        self._link, self._dispatcher = link, link.dispatcher
        self._call, self._payload = call, Payload(call.request(), call.read)
        self._captures, self._airtime_s = link.receiver.captures, link.receiver.airtime_s
        self._keep_faulty, self._began_s = keep_faulty, link.receiver.bench_clock_s()
        self._rejected: collections.deque[Take] = collections.deque(maxlen=8)
        self._faults: collections.Counter[str] = collections.Counter()
        self._faults_in_a_row = 0
        self._waiting_since_s: float | None = None

    def attempt(self) -> RadioSum | None:
        """None if the set of nodes changed, since pages of different sets cannot be joined."""
        payload, quorum = self._payload, self._dispatcher.quorum
        self._link.orders.failures.require_quorum(payload.failed, self._dispatcher.size, quorum)
        names = [name for name in self._link.ready_nodes() if name not in payload.failed]
        if len(names) < quorum:
            self._wait(
                f"Only {counted(len(names), 'node')} can take part, and the quorum is {quorum}. "
                f"Missing: {self._dispatcher.missing(names)}.",
                self._common_trouble() or "Bring them back, or lower network.quorum.",
            )
            self._link.readmit_all()
            return None
        if len(names := self._worked_out(names)) < quorum:
            self._call_again()
            return None
        pages: list[Take] = []
        progress = _Progress(self._call)
        while True:
            in_frames = self._link.frames.suits(self._call.tones, names)
            wanted = progress.wanted(MAX_FRAME_SAMPLES if in_frames else _MOST_ON_A_PAGE)
            if not len(wanted):
                return self._sum_of(pages)
            capture = self._link.frames.take if in_frames else partial(take_page, self._link.orders)
            take = capture(names, payload, wanted, len(names) if pages else quorum)
            if take is None:
                self._call_again()
                return None
            names, erased = list(take.answers), take.reception.erased
            if erased.all() and not take.verdict.fault:
                take = replace(take, verdict=Verdict("jammed"))
            gives_in = self._keep_faulty and self._faults_in_a_row >= _FAULTS_BEFORE_GIVING_IN
            if take.verdict.fault and not gives_in:
                if self._reject(take, names):
                    return None
                continue
            progress.note(take.layout.tones, erased & (not take.verdict.fault))
            self._faults_in_a_row, self._link.waits_for = 0, ""
            pages.append(take)

    def _sum_of(self, pages: list[Take]) -> RadioSum:
        link, payload, names = self._link, self._payload, pages[0].answers
        clipped, backoff_db = [payload.clipped[name] for name in names], link.calibration.backoff_db
        sizes, weights = [len(page.layout.tones) for page in pages], {}
        for name in names:
            usual = 10 ** (link.calibration.nodes[name].power_db / 10)  # if its pilots were hidden
            shown = [page.weights.get(name, usual) for page in pages]
            weights[name] = float(np.average(shown, weights=sizes))
        return RadioSum(
            Reception.of_pages([(page.layout.tones, page.reception) for page in pages], backoff_db),
            {name: payload.told[name] for name in names},
            {device: name for name in names for device in link.nodes[name].present},
            weights,
            backoff_db,
            payload.v_max,
            None if None in clipped else sum(filter(None, clipped)),
            pages,
            list(self._rejected),
            self._faults,
            link.receiver.captures - self._captures,
            link.receiver.airtime_s - self._airtime_s,
            link.receiver.bench_clock_s() - self._began_s,
        )

    def _worked_out(self, names: list[str]) -> list[str]:
        """Tasks run first where v_max follows them, and before frames, whose time is foreseen."""
        payload, link, coding = self._payload, self._link, self._call.coding
        lacks_scale = coding and coding.follows and not payload.v_max
        is_due = not all(link.orders.holds(name, payload) for name in names)
        if lacks_scale or (is_due and link.frames.suits(self._call.tones, names)):
            names = list(link.orders.start(dict.fromkeys(names), payload))
        if lacks_scale and len(names) >= self._dispatcher.quorum:
            payload.v_max = scales_for(payload.peaks)
        return names

    def _call_again(self) -> None:
        self._payload.call += 1
        if self._payload.call % _CALLS_BEFORE_WAITING == 0:
            self._wait("Too few nodes answer each call.", "Lower network.quorum or dropout.")

    def _reject(self, take: Take, names: list[str]) -> bool:
        """Count a bad capture and act on it. Returns whether the payload must start over."""
        verdict, link, round = take.verdict, self._link, self._payload.request.round
        assert verdict.fault is not None
        self._rejected.append(take)
        self._faults[verdict.fault] += 1
        self._faults_in_a_row += 1
        who = f" ({', '.join(map(repr, verdict.culprits))})" if verdict.culprits else ""
        if self._faults_in_a_row <= _FAULTS_BEFORE_WAITING:
            log.info("Round %d: a capture is taken again: %s%s.", round, verdict.fault, who)
        if verdict.fault == "stale":
            for name in set(verdict.culprits).intersection(link.nodes.frozen()):
                events.warning(STILL_ON_AIR, name)
        if waits := self._faults_in_a_row > _FAULTS_BEFORE_WAITING:
            self._wait(f"No capture passes its check: {verdict.fault}{who}.", CURES[verdict.fault])
        link.forget(verdict.lost)
        link.listen_for_frozen()
        if verdict.fault == "underflow" and self._faults_in_a_row >= _FAULTS_BEFORE_GIVING_IN:
            for name in verdict.culprits:
                why = f"its radio keeps sending late or with gaps. {CURES['underflow'][:-1]}"
                link.leave_out(name, why, passing=True)
        if link.can_track and (
            verdict.is_misplaced or self._faults_in_a_row % _PILOTS_EVERY == _FAULTS_BEFORE_PILOTS
        ):
            link.sound_pilots(names)
        return waits or verdict.fault == "short" or not set(names) <= set(link.fit_nodes())

    def _common_trouble(self) -> str | None:
        """What keeps several nodes out at once, if anything."""
        troubles = collections.Counter(self._link.nodes.troubles().values()).most_common(1)
        return f"The cause for most: {troubles[0][0]}." if troubles and troubles[0][1] > 1 else None

    def _wait(self, complaint: str, cure: str) -> None:
        patience_s = self._link.settings.network.patience_s
        patience_s = min(patience_s, _TEST_PATIENCE_S) if self._keep_faulty else patience_s
        if self._waiting_since_s is None:
            self._waiting_since_s = self._dispatcher.now_s()
        if self._dispatcher.now_s() - self._waiting_since_s > patience_s:
            raise PeerError(f"Stopped after waiting {patience_s:g} s. {complaint}", cure)
        said = f"{complaint} Waiting for up to {patience_s:g} s. {cure}"
        if said != self._link.waits_for:
            self._link.waits_for = said
            events.warning("%s", said)
        self._dispatcher.release()
        self._dispatcher.pause(_PAUSE_S)
