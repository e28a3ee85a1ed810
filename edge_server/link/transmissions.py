"""What pages and frames share: order the nodes on, capture, and mute them."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from common.errors import PeerError, PluginError
from common.jobs.link import Reader
from common.limits import MAX_MAGNITUDE
from common.phy.frames import FrameLayout
from common.phy.ofdm import most_backoff_db
from common.phy.tone_grid import unpack_mask
from common.phy.tones import Reception
from common.protocol import messages as m
from common.protocol.attendance import Failures
from common.protocol.wire import unpack_arrays
from common.randomness import stream_key
from edge_server.link.noise import NoiseMeter
from edge_server.link.receiver import Received
from edge_server.phy.capture_check import CaptureCheck, Verdict
from edge_server.phy.frame_detector import FramePlan
from edge_server.phy.interference import Expected, Found
from edge_server.phy.page_layout import Layout, Occupancy
from edge_server.phy.tracking import correction_hz

_Part = m.Page | m.FramePart | None  # as in `Transmit`


@dataclass
class Payload:
    """One sum's request, and what each node has said to it."""

    request: m.Request
    read: Reader[Any]
    call: int = 0
    failed: set[str] = field(default_factory=set)
    told: dict[str, Any] = field(default_factory=dict)
    holders: dict[str, int] = field(default_factory=dict)  # the stay in which each got the request
    peaks: list[tuple[float, ...]] = field(default_factory=list)
    v_max: tuple[float, ...] = ()  # once it has followed those
    clipped: dict[str, int | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Take:
    """One capture of a page or a frame, and all that is needed to read it again."""

    answers: dict[str, m.Ready]  # of the nodes that played
    heard: Received
    layout: Layout | FrameLayout
    expected: Expected | FramePlan
    verdict: Verdict
    found: Found | None = None  # None if it was short, or clipped throughout
    weights: dict[str, float] = field(default_factory=dict)  # of those whose pilots were not hit
    frozen: bool = False  # a frozen node's signal lay under it, and was subtracted with the noise

    @property
    def is_frame(self) -> bool:
        return isinstance(self.layout, FrameLayout)

    @property
    def pilots(self) -> int:
        if isinstance(self.layout, FrameLayout):
            return self.layout.pilots.size
        return sum(map(len, self.layout.pilots.values()))

    @property
    def reception(self) -> Reception:
        return self.found.reception if self.found else Reception.unheard(len(self.layout.tones))


class Transmissions:
    def __init__(self, noise: NoiseMeter) -> None:
        self.noise, self.dispatcher, self.receiver = noise, noise.dispatcher, noise.receiver
        self.grid, self.calibration = noise.grid, noise.calibration
        self.nodes, self.needed_backoff_db = self.dispatcher.nodes, 0.0
        self.check = CaptureCheck(self.grid, self.calibration, self.nodes)
        self.occupancy, self.failures = Occupancy(self.grid), Failures()

    def holds(self, name: str, payload: Payload) -> bool:
        return payload.holders.get(name) == self.nodes[name].stays

    def layout_key(self, kind: str, payload: Payload | None) -> int:
        """New for each capture."""
        round = payload.request.round if payload else 0
        return stream_key(self.dispatcher.settings.seed, kind, round, self.receiver.captures) >> 1

    def start(
        self, parts: Mapping[str, _Part], payload: Payload | None, start_s: float | None = None
    ) -> dict[str, m.Ready]:
        """The answers of those that take part; none if they cannot all be heard as they are."""
        orders = {name: self._order(name, parts[name], payload, start_s) for name in sorted(parts)}
        answers = self.dispatcher.ask(orders, partial(self._note, payload) if payload else None)
        if self.nodes.unaccounted() or self.needed_backoff_db > self.calibration.backoff_db:
            return {}
        return {name: x for name, x in answers.items() if not (x.sits_out or _has_failed(x))}

    def end(self, answers: dict[str, m.Ready]) -> Verdict | None:
        """Mute them. A capture counts only if each then says that it played throughout."""
        reports = self.dispatcher.ask(dict.fromkeys(answers, m.Mute()))
        if unsure := [n for n in answers if n not in reports or m.FELL_SILENT in reports[n].faults]:
            return Verdict("missing", unsure)
        broken = [name for name in answers if answers[name].faults or reports[name].faults]
        return Verdict("underflow", broken) if broken else None

    def _order(
        self, name: str, part: _Part, payload: Payload | None, start_s: float | None
    ) -> m.Order:
        node, round, call, request = self.calibration.nodes[name], 0, 0, None
        if payload:
            round, call = payload.request.round, payload.call
            request = None if self.holds(name, payload) else payload.request
        if start_s is not None:
            start_s -= (node.delay_samples or 0) / self.grid.radio.sample_rate_hz
        return m.Transmit(
            round,
            call,
            request,
            part,
            gain_db=node.gain_db,
            offset_hz=correction_hz(self.grid, node),
            start_s=start_s,
            backoff_db=self.calibration.backoff_db,
            response=tuple(node.response) if self.nodes[name].emulates else (),
            v_max=payload.v_max if payload else (),
        )

    def _note(self, payload: Payload, name: str, ready: m.Ready) -> None:
        if ready.round != payload.request.round:
            raise PeerError(f"an answer for round {ready.round} in round {payload.request.round}")
        node, failure = self.nodes[name], ready.failure
        if needs_db := ready.needs_backoff_db:
            most_db = most_backoff_db(len(node.devices)) * node.emulates
            if not self.calibration.backoff_db < needs_db <= most_db:
                raise PeerError("a back-off that its devices cannot need")
            self.needed_backoff_db = max(self.needed_backoff_db, needs_db)
        if failure:
            error = PluginError(failure.cause, failure.detail, failure.trace, failure.cure)
            self.failures.note(name if _has_failed(ready) else failure.device, ready.round, error)
        if _has_failed(ready):
            payload.failed.add(name)
        elif not (ready.sits_out or self.holds(name, payload)):
            self.failures.note(name, ready.round, None)
            here = itertools.chain(~unpack_mask(ready.absent), itertools.repeat(True))
            node.present = dict(itertools.compress(node.devices.items(), here))
            if not node.present:
                raise PeerError("an answer of no device")
            payload.told[name] = payload.read(name, unpack_arrays(ready.arrays))
            if (coding := payload.request.coding) and coding.follows:
                if len(ready.peaks) != (len(coding.runs) or 1) or max(ready.peaks) > MAX_MAGNITUDE:
                    raise PeerError("peaks that do not fit its values")
                payload.peaks.append(ready.peaks)
            payload.holders[name] = node.stays
        payload.clipped[name] = ready.clipped


def _has_failed(ready: m.Ready) -> bool:
    """The node as a whole."""
    return bool(ready.failure and not ready.failure.device)
