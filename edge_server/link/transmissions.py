"""What pages and frames share: order the nodes on, capture, and mute them."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from common.errors import PeerError, PluginError
from common.jobs.link import Reader
from common.limits import MAX_MAGNITUDE
from common.phy.ofdm import most_backoff_db
from common.phy.tone_grid import ToneGrid, unpack_mask
from common.protocol import messages as m
from common.protocol.attendance import Failures
from common.protocol.wire import unpack_arrays
from edge_server.control.orders import Dispatcher
from edge_server.phy.calibration import Calibration
from edge_server.phy.capture_check import Verdict
from edge_server.phy.tracking import correction_hz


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


class Transmissions:
    def __init__(self, dispatcher: Dispatcher, calibration: Calibration) -> None:
        self._dispatcher, self._calibration, self.failures = dispatcher, calibration, Failures()
        self.needed_backoff_db = 0.0
        self._grid = ToneGrid(dispatcher.settings.radio)

    def holds(self, name: str, payload: Payload) -> bool:
        return payload.holders.get(name) == self._dispatcher.nodes[name].stays

    def start(
        self,
        parts: Mapping[str, m.Page | m.FramePart | None],
        payload: Payload | None,
        start_s: float | None = None,
    ) -> dict[str, m.Ready]:
        """The answers of those that take part; none if they cannot all be heard as they are."""
        orders = {name: self._order(name, parts[name], payload, start_s) for name in sorted(parts)}
        answers = self._dispatcher.ask(orders, lambda name, ready: self._note(payload, name, ready))
        if (
            self._dispatcher.nodes.unaccounted()
            or self.needed_backoff_db > self._calibration.backoff_db
        ):
            return {}
        return {
            n: ready for n, ready in answers.items() if not (ready.sits_out or _has_failed(ready))
        }

    def end(self, answers: dict[str, m.Ready]) -> Verdict | None:
        """Mute them. A capture counts only if each then says that it played throughout."""
        reports = self._dispatcher.ask(dict.fromkeys(answers, m.Mute()))
        if unsure := [n for n in answers if n not in reports or m.FELL_SILENT in reports[n].faults]:
            return Verdict("missing", unsure)
        broken = [name for name in answers if answers[name].faults or reports[name].faults]
        return Verdict("underflow", broken) if broken else None

    def _order(
        self,
        name: str,
        part: m.Page | m.FramePart | None,
        payload: Payload | None,
        start_s: float | None,
    ) -> m.Order:
        node, round, call, request = self._calibration.nodes[name], 0, 0, None
        levels = (
            self._calibration.backoff_db,
            tuple(node.response) * self._dispatcher.nodes[name].emulates,
        )
        if payload:
            round, call = payload.request.round, payload.call
            request = None if self.holds(name, payload) else payload.request
        if start_s is not None:
            start_s -= (node.delay_samples or 0) / self._grid.radio.sample_rate_hz
        output = node.gain_db, correction_hz(self._grid, node), start_s
        return m.Transmit(
            round, call, request, part, *output, *levels, payload.v_max if payload else ()
        )

    def _note(self, payload: Payload | None, name: str, ready: m.Ready) -> None:
        if payload is None:
            return
        if ready.round != payload.request.round:
            raise PeerError(f"an answer for round {ready.round} in round {payload.request.round}")
        node, failure = self._dispatcher.nodes[name], ready.failure
        if needs_db := ready.needs_backoff_db:
            most_db = most_backoff_db(len(node.devices)) * node.emulates
            if not self._calibration.backoff_db < needs_db <= most_db:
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
