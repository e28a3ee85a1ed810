"""Collect one whole payload, page by page, from one set of nodes that makes a quorum."""

import collections
import logging
from dataclasses import dataclass
from typing import Any

from common.errors import PeerError
from common.phy.tones import Reception
from common.protocol import messages as m
from edge_server.control.orders import Reader
from edge_server.link.pages import CapturedPage, Payload
from edge_server.link.radio_link import RadioLink
from edge_server.phy.capture_check import join_pages

log = logging.getLogger("airmeans")

_PAUSE_S = 0.5
_CALLS_BEFORE_WAITING = 100
_FAULTS_BEFORE_RECALIBRATION, _RECALIBRATE_EVERY = 5, 50
_FAULTS_BEFORE_WAITING = 10
_FAULTS_BEFORE_GIVING_IN = 4
CURES = {
    "short": "Check the server's USB cable; lower radio.sample_rate_hz, or raise radio.lead_s.",
    "clipped": "Put an attenuator before the server's radio, or find the strong signal nearby.",
    "stale": "Restart that node, or silence its radio with `airmeans mute`.",
    "missing": "Check the nodes' antennas and cables with `airmeans linktest`.",
    "drifted": "Let the radios warm up, or lower radio.fft_size for wider tones.",
    "jammed": "Choose a quieter radio.carrier_hz, or use cables; `airmeans linktest` shows more.",
}


@dataclass(frozen=True)
class RadioSum:
    reception: Reception
    answers: dict[str, Any]  # of exactly the nodes whose signal is in every page
    pages: list[CapturedPage]
    rejected: list[CapturedPage]  # the last few
    faults: collections.Counter[str]
    papr_db: list[tuple[float, float]]
    captures: int  # calibration included
    airtime_s: float


def sum_over_air(
    link: RadioLink,
    request: m.Request,
    tones: int,
    read: Reader[Any] = lambda name, arrays: arrays,
    *,
    keep_faulty: bool = False,
) -> RadioSum:
    """`keep_faulty` is for the link test, which must measure a bad bench too."""
    collector = _Collector(link, Payload(request, read), tones, keep_faulty)
    try:
        while (summed := collector.attempt()) is None:
            pass
        return summed
    finally:
        link.dispatcher.release()


class _Collector:
    def __init__(self, link: RadioLink, payload: Payload, tones: int, keep_faulty: bool) -> None:
        self._link, self._dispatcher = link, link.dispatcher
        self._payload, self._tones = payload, tones
        self._captures, self._airtime_s = link.receiver.captures, link.receiver.airtime_s
        self._keep_faulty = keep_faulty
        self._rejected: collections.deque[CapturedPage] = collections.deque(maxlen=8)
        self._faults: collections.Counter[str] = collections.Counter()
        self._strikes: collections.Counter[str] = collections.Counter()
        self._faults_in_a_row = 0
        self._waiting_since_s: float | None = None
        self._complaint = ""

    def attempt(self) -> RadioSum | None:
        """None if the set of nodes changed, since pages of different sets cannot be joined."""
        payload, quorum = self._payload, self._dispatcher.quorum
        self._link.capturer.failures.require_quorum(payload.failed, self._dispatcher.size, quorum)
        names = [name for name in self._link.ready_nodes() if name not in payload.failed]
        if len(names) < quorum:
            self._wait(
                f"Only {len(names)} nodes can take part, and the quorum is {quorum}. "
                f"Missing: {self._dispatcher.missing(names)}.",
                "Bring them back, or lower network.quorum.",
            )
            self._link.readmit_all()
            return None
        pages: list[CapturedPage] = []
        first_answers: dict[str, m.Ready] = {}
        sent = 0
        while sent < self._tones:
            answers, take = self._link.capturer.take(
                names,
                payload,
                range(sent, self._tones),
                at_least=len(names) if pages else quorum,
            )
            if take is None:
                payload.call += 1
                if payload.call % _CALLS_BEFORE_WAITING == 0:
                    self._wait(
                        "Too few nodes answer each call.", "Lower network.quorum or dropout."
                    )
                return None
            names = list(answers)
            if take.verdict.fault and not self._gives_in():
                if self._reject(take, payload.request.round):
                    return None
                continue
            self._faults_in_a_row = 0
            first_answers = first_answers if pages else answers
            pages.append(take)
            sent += len(take.layout.payload)
        reception = join_pages([page.reception for page in pages])
        return RadioSum(
            reception,
            {name: payload.told[name] for name in first_answers},
            pages,
            list(self._rejected),
            self._faults,
            [ready.papr_db for ready in first_answers.values() if ready.papr_db],
            self._link.receiver.captures - self._captures,
            self._link.receiver.airtime_s - self._airtime_s,
        )

    def _gives_in(self) -> bool:
        return self._keep_faulty and self._faults_in_a_row >= _FAULTS_BEFORE_GIVING_IN

    def _reject(self, take: CapturedPage, round: int) -> bool:
        """Count a bad capture and act on it. Returns whether the payload must start over."""
        verdict, link = take.verdict, self._link
        assert verdict.fault is not None
        self._rejected.append(take)
        self._faults[verdict.fault] += 1
        self._faults_in_a_row += 1
        who = f" ({', '.join(map(repr, verdict.culprits))})" if verdict.culprits else ""
        if self._faults_in_a_row <= _FAULTS_BEFORE_WAITING:
            log.info("Round %d: a capture is taken again: %s%s.", round, verdict.fault, who)
        if self._keep_faulty:
            return False
        if self._faults_in_a_row > _FAULTS_BEFORE_WAITING:
            self._wait(f"No capture passes its check: {verdict.fault}{who}.", CURES[verdict.fault])
        # A jammer may hide pilots, so it counts against nobody.
        absent = verdict.absent if verdict.fault != "jammed" else []
        self._strikes.update(absent)
        lost = [name for name in absent if self._strikes[name] >= 2]
        for name in lost:
            if self._strikes[name] > 3:
                link.leave_out(name, "it says ready, but its pilot does not show. Check its radio")
        if self._faults_in_a_row % _RECALIBRATE_EVERY == _FAULTS_BEFORE_RECALIBRATION:
            lost = self._dispatcher.joined() if verdict.fault in ("jammed", "drifted") else lost
        link.forget(lost)
        return (
            bool(lost) or self._faults_in_a_row > _FAULTS_BEFORE_WAITING or verdict.fault == "short"
        )

    def _wait(self, complaint: str, cure: str) -> None:
        patience_s = self._link.settings.network.patience_s
        if self._waiting_since_s is None:
            self._waiting_since_s = self._dispatcher.now_s()
        if self._dispatcher.now_s() - self._waiting_since_s > patience_s:
            raise PeerError(f"Stopped after waiting {patience_s:g} s. {complaint}", cure)
        if complaint != self._complaint:
            self._complaint = complaint
            log.warning("%s Waiting for up to %g s. %s", complaint, patience_s, cure)
        self._dispatcher.release()
        self._dispatcher.pause(_PAUSE_S)
