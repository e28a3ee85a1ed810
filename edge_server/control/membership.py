"""Who is in the run: the server's answer to every message that is not one to an order."""

import secrets
from typing import TypeVar

import msgspec

from common.errors import PeerError, events, log
from common.protocol import messages as m
from common.protocol.wire import encode
from edge_server.control.admission import Admission
from edge_server.control.router import Incoming, Transport
from edge_server.nodes import KnownData, NodeRecord, Roster
from hardware.radio import RadioInfo

_FLOOD_MESSAGES = 100  # unasked for, at once
_STEADY_MESSAGES_PER_S = 20
_REMEMBERED = 1000

KeyT = TypeVar("KeyT")
ValueT = TypeVar("ValueT")


class Membership:
    def __init__(self, transport: Transport, admission: Admission, server: RadioInfo) -> None:
        self._transport, self.admission, self._server = transport, admission, server
        self.run = secrets.randbits(62) + 1
        self.nodes = Roster({n: NodeRecord(n, data) for n, data in admission.known.items()})
        self.run_has_begun = False
        self.awaited_token = 0  # of the last order whose wait was not cut short by the user
        self._names: dict[bytes, str] = {}  # by peer
        self._turned_away: dict[bytes, None] = {}
        self._claims: dict[int, float] = {}  # when a newcomer first asked for a name in use
        self._allowance: dict[bytes, tuple[float, float]] = {}
        self._said_s: dict[str, float] = {}

    def send(self, name: str, message: msgspec.Struct) -> bool:
        peer = self.nodes[name].peer
        return bool(peer) and self._transport.send(peer, encode(message))

    def receive(self, incoming: Incoming, token: int) -> tuple[str, m.Ready] | None:
        """Deal with any message, and pass on an answer to the order with this token."""
        peer = incoming.peer
        if peer in self._turned_away:
            return None
        name, awaited = self._names.get(peer), (self.run, token) if token else None
        try:
            message = m.decode_from_node(incoming.data)
            if name is not None:
                self._note_life(self.nodes[name])
                if isinstance(message, m.Ready) and (message.run, message.token) == awaited:
                    return name, message
            self._charge(peer)
            if isinstance(message, m.Hello):
                known_as, name = name, message.name
                if known_as not in (None, name):
                    raise PeerError(f"it joined as {known_as!r}")
                self._greet(incoming, message)
            elif name is not None:
                self._from_member(self.nodes[name], message)
        except PeerError as error:
            self._refuse(peer, name, str(error))
        return None

    def turn_away(self, name: str, reason: str) -> None:
        self._refuse(self.nodes[name].peer, name, reason)

    def welcome_all(self) -> None:
        """Call once the features are chosen."""
        for node in [node for node in self.nodes.values() if node.hello]:
            try:
                self._welcome(node)
            except PeerError as error:
                self.turn_away(node.name, str(error))

    def fall_silent(self, name: str, why: str) -> None:
        if (node := self.nodes.get(name)) and node.presence == "joined":
            node.on("no answer")
            cure = self.admission.cure_for(name)
            events.warning("%s", f"Node {name!r} {why}; going on without it. {cure}".strip())
            self.send(name, m.Mute(run=self.run))

    def _note_life(self, node: NodeRecord) -> None:
        if node.presence == "silent":
            log.info("Node %r is back.", node.name)
        node.heard_s = self._transport.now_s()
        node.on("spoke")

    def _greet(self, incoming: Incoming, hello: m.Hello) -> None:
        node = self.nodes.get(hello.name) or NodeRecord(hello.name)
        self.admission.check_hello(hello, incoming.key_name, len(self._names) - bool(node.hello))
        if node.hello and node.hello.instance != hello.instance and not self._has_died(node, hello):
            self._transport.send(incoming.peer, encode(m.Hold()))
        elif node.facts and (node.peer, self.run) == (incoming.peer, hello.run):
            self.send(hello.name, m.Hold())
        else:
            if hello.features is None and node.hello and node.hello.instance == hello.instance:
                hello = msgspec.structs.replace(hello, features=node.hello.features)
            self._remove(node)
            self._names[incoming.peer], self.nodes[node.name] = node.name, node
            node.hello, node.peer, node.heard_s = hello, incoming.peer, self._transport.now_s()
            node.on("hello")
            self._welcome(node)

    def _has_died(self, holder: NodeRecord, newcomer: m.Hello) -> bool:
        """Tell a restart from a duplicate. False: too early to say."""
        now_s = self._transport.now_s()
        claimed_s = self._claims.get(newcomer.instance, now_s)
        _remember(self._claims, newcomer.instance, claimed_s)
        if not self.send(newcomer.name, m.Hold()):
            return True
        if holder.heard_s > claimed_s:
            raise PeerError("another node already has that name; choose another with --name")
        return now_s - claimed_s > self.admission.settings.network.deadline_s + 2 * m.HEARTBEAT_S

    def _welcome(self, node: NodeRecord) -> None:
        assert node.hello is not None
        if (wants := self.admission.wants_features(node.hello)) or self.admission.features is None:
            self.send(node.name, m.Hold(wants))
            return
        self.admission.check_features(node.hello)
        settings, features = self.admission.shared_settings(), self.admission.features
        needs, series = self.admission.needs, self.admission.series
        self.send(node.name, m.Welcome(self.run, settings, features, needs, series))

    def _from_member(self, node: NodeRecord, message: m.Joined | m.Ready | m.Leaving) -> None:
        if isinstance(message, m.Leaving):
            cure = self.admission.cure_for(node.name)
            self._warn(f"Node {node.name!r} left: {message.reason.rstrip('.')}. {cure}".strip())
            node.departure = message.reason.rstrip(".")[:300]
            self._remove(node)
        elif isinstance(message, m.Ready):
            if message.run != self.run or message.token <= self.awaited_token:
                reason = "its answer is to an old round or order, and does not count"
                self._warn(f"Node {node.name!r}: {reason}.")
                self.send(node.name, m.Refusal(reason, final=False))
        elif message.run == self.run and node.presence == "greeted":
            self._join(node, message)

    def _join(self, node: NodeRecord, facts: m.Joined) -> None:
        if self.admission.features is None:  # so nobody has been welcomed
            return
        serials = {o.facts.serial: repr(o.name) for o in self.nodes.values() if o.facts}
        self.admission.check_joined(facts, self._server, serials)
        for other in (x for x in self.nodes.values() if x is not node):
            if twins := other.devices.keys() & (facts.devices or [node.name]):
                cause = f"its device {min(twins)!r} is also one of node {other.name!r}"
                raise PeerError(f"{cause}; give each device a name of its own")
        if node.data and (node.data.digest, node.data.devices) != (facts.digest, facts.devices):
            node.data_has_changed = True
            raise PeerError("its data has changed since the run began")
        node.data = KnownData(facts.digest, facts.points, facts.skipped_rows, facts.devices)
        node.facts, node.stays, node.departure = facts, node.stays + 1, ""
        node.on("joined")
        held = [f"{len(facts.devices)} devices"] if node.emulates else []
        if self.admission.features and facts.digest:  # its owner may withhold the count
            held.append(f"{facts.points} points")
        log.info("Node %r joined%s.", node.name, f" with {' and '.join(held)}" if held else "")

    def _charge(self, peer: bytes) -> None:
        now_s = self._transport.now_s()
        left, then_s = self._allowance.get(peer, (_FLOOD_MESSAGES, now_s))
        # Heartbeats pile up while the server is suspended, and then arrive at once.
        most = max(left, _FLOOD_MESSAGES + (now_s - then_s) / m.HEARTBEAT_S)
        left = min(left + _STEADY_MESSAGES_PER_S * (now_s - then_s), most) - 1
        _remember(self._allowance, peer, (left, now_s))
        if left < 0:
            raise PeerError("a flood of messages")

    def _refuse(self, peer: bytes, name: str | None, reason: str) -> None:
        self._warn(f"Turned away {'a stranger' if name is None else f'node {name!r}'}: {reason}.")
        self._transport.send(peer, encode(m.Refusal(reason[:2000])))
        _remember(self._turned_away, peer, None)
        if peer in self._names:
            node = self.nodes[self._names[peer]]
            node.departure = f"turned away, as {reason}"[:300]
            self._remove(node)

    def _remove(self, node: NodeRecord) -> None:
        self._names.pop(node.peer, None)
        node.hello, node.facts, node.peer = None, None, b""
        node.on("left")
        if not (self.run_has_begun or node.name in self.admission.known):
            node.data = None  # it may only have had the wrong name or file
        for stranger in self.nodes.having(presence="absent", data=None)[_REMEMBERED:]:
            del self.nodes[stranger]

    def _warn(self, text: str) -> None:
        """Once a minute at most, so that a node in a restart loop cannot fill the log."""
        now_s = self._transport.now_s()
        if text not in self._said_s or now_s - self._said_s[text] > 60:
            _remember(self._said_s, text, now_s)
            events.warning("%s", text[:2000])


def _remember(table: dict[KeyT, ValueT], key: KeyT, value: ValueT) -> None:
    """Keep the newest entries only: strangers must not be able to grow the server."""
    table.pop(key, None)
    table[key] = value
    if len(table) > _REMEMBERED:
        del table[next(iter(table))]
